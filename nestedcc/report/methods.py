"""Write the methods paragraph from the resolved study. It contains no counts and none of the study's SQL."""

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
_MAX_CODES = 8


def methods_paragraph(manifest: _Keys, is_dated: bool, dates: Collection[str]) -> str:
    """Write the methods paragraph of the report. `dates` names the columns of the sets that hold dates."""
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
    """Yield the sentences on follow-up, the outcome, the exclusions and the time scale."""
    cohort, rules = study["cohort"], study["exclude"]
    starts = [_columns("entry", cohort["entry"])] if cohort["entry"] else [] if "start" in cohort else ["time zero"]
    if cohort.get("washout"):
        starts.append(f"the end of a washout of {_duration(cohort['washout'], is_dated)}")
    starts += [_time_text(cohort["start"], is_dated)] if "start" in cohort else []
    ends = ["the outcome", *([_columns("exit", cohort["exit"])] if cohort["exit"] else [])]
    censoring = [rule["reason"] for rule in rules if "table" in rule and rule["later"] == "censor"]
    ends += [f"a first record of {_join(list(map(_quoted, censoring)), 'or')}"] if censoring else []
    ends += [_time_text(cohort["end"], is_dated)] if "end" in cohort else []
    yield (
        f"People were followed from {_join(starts, 'or')}{', whichever came last,' * (len(starts) > 1)} until "
        f"{_join(ends, 'or')}, whichever came first."
    )
    if outcome := study.get("outcome"):
        sources = [_records(source) for source in outcome["sources"] or [outcome]]
        yield f"The outcome was the first record {_join(sources, 'or')}."
    elif "event" in cohort:
        yield f"Cases were those for whom {_quoted(cohort['event'])} held at the end of follow-up."
    else:
        yield f"The time of the outcome was given by {_quoted(cohort['event_date'])}."
    if "event" not in cohort:
        yield "People with the outcome before they were first at risk were excluded."
    if rules:
        yield f"Exclusions were, in order: {'; '.join(rule['reason'] for rule in rules)}."
    undated_scale = "Time as recorded for entry and exit" if cohort["entry"] else _SCALES["follow-up"]
    yield f"{_SCALES.get(cohort['time_scale'], 'Calendar time' if is_dated else undated_scale)} was the time scale."
    if cohort["at_risk_on_entry"]:
        yield f"People were at risk from the {'day' if is_dated else 'time'} of entry, inclusive."


def _sampling(sampling: _Keys, manifest: _Keys, dates: Collection[str]) -> Iterator[str]:
    """Yield the sentences on how the controls or the subcohort were sampled."""
    design, number, match = DESIGNS[sampling["design"]], sampling.get("controls"), _join(sampling["match"], "and")
    up_to = "up to " * (manifest["sampling"]["short_sets"] > 0 and number != 1)
    if number == "all":
        controls = "all eligible controls were taken"
    else:
        controls = f"{up_to}{counted(number or 0, 'control')} {'was' if number == 1 else 'were'} drawn at random"
    widths = {name: _duration(width, name in dates, unit="") for name, width in sampling["caliper"].items()}
    calipers = [f"{name} (within {width})" for name, width in widths.items()]
    matched = f", matched on {_join([*sampling['match'], *calipers], 'and')}" if match or calipers else ""
    yield design.methods.format(
        controls=controls,
        matched=matched,
        frequency_matched=f", frequency-matched on {match}" if match else "",
        per_level=counted(sampling.get("per_level", 1), "member"),
        counter_match=sampling.get("counter_match"),
        subcohort=_subcohort(sampling.get("subcohort", ""), match),
    )
    if design.in_risk_sets:
        if design.reuses_controls and design.controls_can_be_cases:
            yield "A person could be a control more than once, and before becoming a case."
        yield _TIES[sampling["ties"]]
    if manifest["sampling"]["cases_without_control"]:
        yield "Cases for whom no control was eligible were left out."
    models = manifest["models"].values()
    has_measurements = any("measurements" in model for model in models if ESTIMATORS[model["estimator"]].fits_sets)
    if sampling["reserves"] and (has_measurements or manifest["command"] == "sample"):
        reserves = counted(sampling["reserves"], "reserve")
        yield f"Controls whose measurement failed were replaced, in the order drawn, by up to {reserves} per case."
    if "stored_sets" in manifest:
        dropped = ", and members who were no longer eligible were dropped" * bool(manifest["stored_sets"]["dropped"])
        yield f"The sample had been drawn earlier{dropped}."


def _subcohort(size: float | str, strata: str) -> str:
    """Describe a subcohort. `size` is a number of people, a sampling fraction, or the name of a column."""
    if isinstance(size, str):
        return f"a subcohort drawn earlier{f' within strata of {strata}' * bool(strata)}"
    amount = counted(size, "person", "people") if isinstance(size, int) else percent(size)
    source = f"each stratum of {strata}" if strata else "the cohort"
    return f"a random subcohort of {amount} from {source} (case-cohort sampling)"


def _exposure(name: str, keys: _Keys, is_dated: bool) -> str:
    """Write the sentence that defines one exposure."""
    period = "before entry" if keys["at"] == "entry" else "before the index date"
    if "window" in keys:
        period = f"in the {_duration(keys['window'], is_dated, 'the')} {period}"
    period += f", leaving out the last {_duration(keys['lag'], is_dated, 'the')}" if keys["lag"] else ""
    measure = MEASURES[keys["measure"]].methods.format(value=keys.get("value"), recent=", recent" * ("recent" in keys))
    sentence = f"The exposure {name} was {measure} {_records(keys)} {period}"
    if "days" in keys or "default_days" in keys:
        duration = f"its {keys['days']}" if "days" in keys else _duration(keys["default_days"], is_dated)
        sentence += f"; a record lasted for {duration}"
        sentence += f" and a grace period of {_duration(keys['grace'], is_dated)}" if keys.get("grace") else ""
        if "recent" in keys:
            sentence += f", and use was recent for {_duration(keys['recent'], is_dated)} after that"
    return f"{sentence}."


def _models(manifest: _Keys) -> Iterator[str]:
    """Yield the sentences on the analysis. Models that use the same method share one sentence."""
    study, by_method = manifest["study"], dict[str, list[str]]()
    for name, summary in manifest["models"].items():
        model = study["models"][name]
        terms = _quoted(" + ".join([model["formula"].replace("`", ""), *summary.get("added_terms", [])]))
        terms += f" (with the outcome {_quoted(model['event'])})" if "event" in model else ""
        by_method.setdefault(_method(model, summary, study), []).append(terms)
    for method, formulas in by_method.items():
        distinct = list(dict.fromkeys(formulas))
        yield method.replace("\0", f"the model{'s' * (len(distinct) > 1)} {_join(distinct, 'and')}")
    if not by_method:
        return
    if any(summary["knots"] for summary in manifest["models"].values()):
        yield (
            "Splines were natural cubic splines with the degrees of freedom shown. Each had one more knot than "
            "degrees of freedom, at equally spaced quantiles of the cases' values."
        )
    if incomplete := [summary for summary in manifest["models"].values() if _has_missing_values(summary)]:
        is_conditional = any(ESTIMATORS[summary["estimator"]].is_conditional for summary in incomplete)
        by_sets = is_conditional and DESIGNS[study["sampling"]["design"]].in_risk_sets
        sets = ", and the sets that then lacked a case or a control" * by_sets
        yield f"Each fit left out people with a missing value in any of its variables{sets}."
    if any("risk" in model for model in study["models"].values()):
        yield "Absolute risk was estimated by the method of Langholz and Borgan, censoring at competing events."


def _has_missing_values(summary: _Keys) -> bool:
    """Return whether a model uses measurements, or either of its fits left out rows with missing values."""
    fits = [summary[kind]["counts"] for kind in ("nested", "cohort") if kind in summary]
    return "measurements" in summary or any(counts.get("rows_with_empty_value") for counts in fits)


def _method(model: _Keys, summary: _Keys, study: _Keys) -> str:
    """Describe how a model was estimated, with a null character as a placeholder for the list of models."""
    estimator, design = ESTIMATORS[summary["estimator"]], DESIGNS[study["sampling"]["design"]]
    measure = (estimator.measure or design.measure).capitalize()
    interval = f"{percent(model['level'])} {'profile-likelihood' if model['interval'] == 'profile' else 'Wald'}"
    offsets = ", with the logarithms of the sampling weights as offsets" * design.weights_are_offsets
    estimation = estimator.methods + offsets + ", with Firth's penalty" * ("penalty" in model)
    sentence = f"{measure}s and {interval} confidence intervals were estimated by {estimation}, for \0."
    if "cohort" not in summary:
        return sentence
    regression = (estimator.regression or design.regression).methods.format(ties=study["compare"]["ties"].title())
    matching = _cohort_matching(estimator, study)
    return f"{sentence} They were compared with those from {regression} in the whole cohort{matching}."


def _cohort_matching(estimator: Estimator, study: _Keys) -> str:
    """Write the clause that says how the full-cohort fit accounts for the matching, or "" if it does not."""
    sampling = study["sampling"]
    clauses = [f"stratified by {_join(sampling['match'], 'and')}"] if sampling["match"] else []
    if sampling["caliper"] and not estimator.breaks_matching:
        calipers = _join(list(sampling["caliper"]), "and")
        clauses.append(f"with each case's risk set narrowed to its caliper on {calipers}")
    is_unmatched = DESIGNS[sampling["design"]].has_subcohort and estimator.regression is None
    return "" if is_unmatched or not clauses else f", {' and '.join(clauses)}"


def _records(keys: _Keys) -> str:
    """Describe which records of a linked table are selected."""
    coded = f" with {_codes(keys['codes'])}" if "codes" in keys else ""
    excepted = f" (except those with {_codes(keys['except'])})" if "except" in keys else ""
    return f"in {keys['table']}{coded}{excepted}{' meeting a further condition' * ('where' in keys)}"


def _codes(codes: str | Sequence[str]) -> str:
    """Describe a list of codes, or the file that holds one."""
    if isinstance(codes, str):
        return f"a code listed in {PurePosixPath(codes.replace(chr(92), '/')).name}"
    return "a listed code" if len(codes) > _MAX_CODES else f"the code {_join(codes, 'or')}"


def _columns(role: str, columns: Sequence[str]) -> str:
    """Describe entry or exit, naming its columns unless there is just one with the same name."""
    if list(columns) == [role]:
        return role
    extreme = f"the {'latest' if role == 'entry' else 'earliest'} of " * (len(columns) > 1)
    return f"{role} ({extreme}{_join(columns, 'and')})"


def _time_text(time: Any, is_dated: bool) -> str:
    """Write a date as it is, and a number as "time 5"."""
    return str(time) if is_dated else f"time {time}"


def _duration(duration: float | str, in_days: bool, article: str = "", unit: str = "t") -> str:
    """Write a duration in words, such as "1 year and 6 months".

    Args:
        duration: A number, or a text such as "1y6m".
        in_days: Whether a plain number is in days.
        article: The word that precedes the duration. If there is one, "1 year" becomes "year", as in "the year".
        unit: The unit of a plain number that is not in days, or "" for no unit.
    """
    if isinstance(duration, str):
        parts = re.findall(r"([\d.]+)\s*(\w)", duration.lower())
    else:
        parts = [(f"{duration:g}", "d" if in_days else unit)]
    words = [f"{number} {_UNITS[symbol]}{'s' * (number != '1')}" if symbol else number for number, symbol in parts]
    return " and ".join(words).removeprefix("1 " * bool(article and len(words) == 1))


def _join(items: Sequence[str], conjunction: str) -> str:
    """Join items as in "a, b and c"."""
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}" if len(items) > 1 else "".join(items)


def _quoted(text: str) -> str:
    return f"\u201c{text}\u201d"
