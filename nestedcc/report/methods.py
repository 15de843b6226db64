"""The methods paragraph, written from the resolved study. It has no counts, and none of the study's SQL."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any, TypeAlias

from nestedcc.core.errors import counted
from nestedcc.core.formatting import percent
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import ESTIMATORS, Estimator
from nestedcc.study.measures import MEASURES

_Keys: TypeAlias = Mapping[str, Any]

_UNITS = {"d": "day", "w": "week", "m": "month", "y": "year", "t": "time unit"}
_SCALES = {"age": "Age", "follow-up": "Time since the start of follow-up"}
_TIES = {
    "separate": "Cases at the same time each had a set, and were eligible as each other's controls.",
    "exclude": "Cases at the same time each had a set, and were not eligible as each other's controls.",
    "pool": "Cases at the same time shared one set.",
}
_MOST_CODES = 8


def methods_paragraph(manifest: _Keys, is_dated: bool, dates: Collection[str]) -> str:
    """`dates` are the columns of the sets that hold dates."""
    study = manifest["study"]
    sentences = [
        *_follow_up(study, is_dated),
        *_sampling(study["sampling"], manifest, dates),
        *(_exposure(name, keys, is_dated) for name, keys in study["exposures"].items()),
        *_models(manifest),
        f"The sample was drawn{' and analysed' * bool(manifest['models'])} with nestedcc "
        f"{manifest['versions']['nestedcc']} (seed {manifest.get('stored_sets', manifest)['seed']}).",
    ]
    return " ".join(sentences)


def _follow_up(study: _Keys, is_dated: bool) -> Iterator[str]:
    cohort, rules = study["cohort"], study["exclude"]
    starts = [_named("entry", cohort["entry"])] if cohort["entry"] else [] if "start" in cohort else ["time zero"]
    if cohort.get("washout"):
        starts.append(f"the end of a washout of {_length(cohort['washout'], is_dated)}")
    starts += [_moment(cohort["start"], is_dated)] if "start" in cohort else []
    ends = ["the outcome", *([_named("exit", cohort["exit"])] if cohort["exit"] else [])]
    censoring = [rule["reason"] for rule in rules if "table" in rule and rule["later"] == "censor"]
    ends += [f"a first record of {_listed(list(map(_quoted, censoring)), 'or')}"] if censoring else []
    ends += [_moment(cohort["end"], is_dated)] if "end" in cohort else []
    yield (
        f"People were followed from {_listed(starts, 'or')}{', whichever came last,' * (len(starts) > 1)} until "
        f"{_listed(ends, 'or')}, whichever came first."
    )
    if outcome := study.get("outcome"):
        sources = [_records(own) for own in outcome["sources"] or [outcome]]
        yield f"The outcome was the first record {_listed(sources, 'or')}."
    elif "event" in cohort:
        yield f"Cases were those for whom {_quoted(cohort['event'])} held at the end of follow-up."
    else:
        yield f"The time of the outcome was given by {_quoted(cohort['event_date'])}."
    if "event" not in cohort:
        yield "People with the outcome before they were first at risk were excluded."
    if rules:
        yield f"Exclusions were, in order: {'; '.join(rule['reason'] for rule in rules)}."
    own = "Time as recorded for entry and exit" if cohort["entry"] else _SCALES["follow-up"]
    yield f"{_SCALES.get(cohort['time_scale'], 'Calendar time' if is_dated else own)} was the time scale."
    if cohort["at_risk_on_entry"]:
        yield f"People were at risk from the very {'day' if is_dated else 'time'} of entry."


def _sampling(sampling: _Keys, manifest: _Keys, dates: Collection[str]) -> Iterator[str]:
    design, number, match = DESIGNS[sampling["design"]], sampling.get("controls"), _listed(sampling["match"], "and")
    controls = "all eligible controls were taken" if number == "all" else f"{counted(number or 0, 'control')} "
    if number != "all":
        up_to = "up to " * (manifest["sampling"]["short_sets"] > 0 and number != 1)
        controls = f"{up_to}{controls}{'was' if number == 1 else 'were'} drawn at random"
    calipers = [
        f"{name} (within {_length(width, name in dates, unit='')})" for name, width in sampling["caliper"].items()
    ]
    matched = f", matched on {_listed([*sampling['match'], *calipers], 'and')}" if match or calipers else ""
    yield design.methods.format(
        controls=controls,
        matched=matched,
        frequency_matched=f", frequency-matched on {match}" if match else "",
        per_level=counted(sampling.get("per_level", 1), "member"),
        counter_match=sampling.get("counter_match"),
        subcohort=_subcohort(sampling.get("subcohort", ""), match),
    )
    if design.in_risk_sets:
        yield "A person could be a control more than once, and before becoming a case."
        yield _TIES[sampling["ties"]]
    if manifest["sampling"]["cases_without_control"]:
        yield "Cases for whom no control was eligible were left out."
    replacing = [own for own in manifest["models"].values() if ESTIMATORS[own["estimator"]].fits_sets]
    if sampling["reserves"] and (any("measurements" in own for own in replacing) or manifest["command"] == "sample"):
        reserves = counted(sampling["reserves"], "reserve")
        yield f"Up to {reserves} for each case replaced, in the order drawn, controls whose measurement failed."
    if "stored_sets" in manifest:
        dropped = ", and members who were no longer eligible were dropped" * bool(manifest["stored_sets"]["dropped"])
        yield f"The sample had been drawn earlier{dropped}."


def _subcohort(size: float | str, strata: str) -> str:
    if isinstance(size, str):
        return f"a subcohort drawn earlier{f' within strata of {strata}' * bool(strata)}"
    amount = counted(size, "person", "people") if isinstance(size, int) else percent(size)
    source = f"each stratum of {strata}" if strata else "the cohort"
    return f"a random subcohort of {amount} from {source} (case-cohort sampling)"


def _exposure(name: str, keys: _Keys, is_dated: bool) -> str:
    moment = "entry" if keys["at"] == "entry" else "the index date"
    period = (
        f"in the {_length(keys['window'], is_dated, 'the')} before {moment}" if "window" in keys else f"before {moment}"
    )
    period += f", leaving out the last {_length(keys['lag'], is_dated, 'the')}" if keys["lag"] else ""
    what = MEASURES[keys["measure"]].methods.format(value=keys.get("value"), recent=", recent" * ("recent" in keys))
    sentence = f"The exposure {name} was {what} {_records(keys)} {period}"
    if "days" in keys or "default_days" in keys:
        lasting = f"its {keys['days']}" if "days" in keys else _length(keys["default_days"], is_dated)
        sentence += f"; a record lasted for {lasting}"
        sentence += f" and a grace of {_length(keys['grace'], is_dated)}" if keys.get("grace") else ""
        sentence += (
            f", and use was recent for {_length(keys['recent'], is_dated)} after that" if "recent" in keys else ""
        )
    return f"{sentence}."


def _models(manifest: _Keys) -> Iterator[str]:
    study, alike = manifest["study"], dict[str, list[str]]()
    design = study["sampling"]["design"]
    for name, summary in manifest["models"].items():
        model = study["models"][name]
        terms = _quoted(" + ".join([model["formula"].replace("`", ""), *summary.get("added_terms", [])]))
        terms += f" (with the outcome {_quoted(model['event'])})" if "event" in model else ""
        alike.setdefault(_method(model, summary, study), []).append(terms)
    for method, formulas in alike.items():
        distinct = list(dict.fromkeys(formulas))
        yield method.replace("\0", f"the model{'s' * (len(distinct) > 1)} {_listed(distinct, 'and')}")
    if not alike:
        return
    if any(summary["knots"] for summary in manifest["models"].values()):
        yield (
            "Splines were natural cubic, with the degrees of freedom shown and one knot more, at equally spaced "
            "quantiles of the cases' values."
        )
    gappy = [own for own in manifest["models"].values() if _has_gaps(own)]
    if gappy:
        by_sets = DESIGNS[design].in_risk_sets and any(ESTIMATORS[own["estimator"]].is_conditional for own in gappy)
        sets = ", and the sets that then lacked a case or a control" * by_sets
        yield f"Each fit left out those who lacked one of its values{sets}."
    if any("risk" in model for model in study["models"].values()):
        yield "Absolute risk was estimated by the method of Langholz and Borgan, with competing events as censoring."


def _has_gaps(summary: _Keys) -> bool:
    fits = [summary[kind]["counts"] for kind in ("nested", "cohort") if kind in summary]
    return "measurements" in summary or any(counts.get("rows_with_empty_value") for counts in fits)


def _method(model: _Keys, summary: _Keys, study: _Keys) -> str:
    """A sentence with a null character in the place of the models."""
    estimator, design = ESTIMATORS[summary["estimator"]], DESIGNS[study["sampling"]["design"]]
    measure = (estimator.measure or design.measure).capitalize()
    interval = f"{percent(model['level'])} {'profile-likelihood' if model['interval'] == 'profile' else 'Wald'}"
    how = estimator.methods + ", with the logarithms of the sampling weights as offsets" * design.weights_are_offsets
    how += ", with Firth's penalty" * ("penalty" in model)
    sentence = f"{measure}s and {interval} confidence intervals were estimated by {how}, for \0."
    if "cohort" not in summary:
        return sentence
    whole = (estimator.regression or design.regression).methods.format(ties=study["compare"]["ties"].title())
    return f"{sentence} They were compared with those from {whole} in the whole cohort{_held(estimator, study)}."


def _held(estimator: Estimator, study: _Keys) -> str:
    """How the cohort's fit follows the matching."""
    sampling = study["sampling"]
    ways = [f"stratified by {_listed(sampling['match'], 'and')}"] if sampling["match"] else []
    if sampling["caliper"] and not estimator.breaks_matching:
        ways.append(f"with each case's risk set narrowed to its caliper on {_listed(list(sampling['caliper']), 'and')}")
    is_free = DESIGNS[sampling["design"]].has_subcohort and estimator.regression is None
    return "" if is_free or not ways else f", {' and '.join(ways)}"


def _records(keys: _Keys) -> str:
    codes = keys.get("codes")
    if codes is None:
        coded = ""
    elif isinstance(codes, str):
        coded = f" with a code listed in {PurePosixPath(codes.replace(chr(92), '/')).name}"
    elif len(codes) > _MOST_CODES:
        coded = " with a listed code"
    else:
        coded = f" with the code {_listed(codes, 'or')}"
    return f"in {keys['table']}{coded}{' meeting a further condition' * ('where' in keys)}"


def _named(role: str, columns: Sequence[str]) -> str:
    if list(columns) == [role]:
        return role
    extreme = f"the {'latest' if role == 'entry' else 'earliest'} of " * (len(columns) > 1)
    return f"{role} ({extreme}{_listed(columns, 'and')})"


def _moment(time: Any, is_dated: bool) -> str:
    return str(time) if is_dated else f"time {time}"


def _length(duration: float | str, in_days: bool, article: str = "", unit: str = "t") -> str:
    """After "the", one unit goes without its number. `unit` is that of plain numbers, if they are not days."""
    parts = (
        [(f"{duration:g}", "d" if in_days else unit)]
        if not isinstance(duration, str)
        else re.findall(r"([\d.]+)\s*(\w)", duration.lower())
    )
    words = [f"{number} {_UNITS[own]}{'s' * (number != '1')}" if own else number for number, own in parts]
    return " and ".join(words).removeprefix("1 " * bool(article and len(words) == 1))


def _listed(items: Sequence[str], conjunction: str) -> str:
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}" if len(items) > 1 else "".join(items)


def _quoted(text: str) -> str:
    return f"\u201c{text}\u201d"
