"""Write the sentences that define the cohort, its follow-up and the study's variables."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from nestedcc.cohort.attrition import Rule
from nestedcc.report.findings import Findings
from nestedcc.report.labels import join
from nestedcc.report.methods.phrases import (
    Keys,
    column_or_sql,
    duration_text,
    id_columns,
    quoted,
    records_text,
    shown_sql,
)
from nestedcc.study.built_in_names import ELIGIBLE, INDEX_AGE, INDEX_DATE, INDEX_FOLLOW_UP, is_internal
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import COX, ESTIMATORS
from nestedcc.study.measures import MEASURES

_UNITS = {"d": "days", "w": "weeks", "m": "months", "y": "years"}
_MISSING: dict[str, str] = {
    Rule.NO_ENTRY: "a time of entry",
    Rule.NO_BIRTH: "a time of birth",
    Rule.NO_ORIGIN: "a time of origin",
    Rule.NO_EVENT: "a known outcome",
    Rule.NO_MATCHING_VALUE: "a value for the matching",
}


def follow_up_sentences(findings: Findings) -> Iterator[str]:
    """Yield the sentences on follow-up, the outcome, the exclusions and the time scale."""
    manifest, study, is_dated = findings.manifest, findings.study, findings.is_dated
    cohort, rules = study["cohort"], study["exclude"]
    starts = [_columns("entry", cohort["entry"])] if cohort["entry"] else [] if "start" in cohort else ["time zero"]
    if cohort.get("washout"):
        starts.append(f"the end of a washout of {duration_text(cohort['washout'], is_dated)}")
    starts += [_time_text(cohort["start"], is_dated)] if "start" in cohort else []
    ends = ["the outcome", *([_columns("exit", cohort["exit"])] if cohort["exit"] else [])]
    censoring = [rule["reason"] for rule in rules if "table" in rule and rule["later"] == "censor"]
    ends += [f"a first record of {join(list(map(quoted, censoring)), 'or')}"] if censoring else []
    ends += [_time_text(cohort["end"], is_dated)] if "end" in cohort else []
    yield (
        f"People were followed from {join(starts, 'or')}{', whichever came last,' * (len(starts) > 1)} until "
        f"{join(ends, 'or')}, whichever came first."
    )
    after_entry = study.get("outcome", {}).get("first") == "after-entry"
    if outcome := study.get("outcome"):
        sources = [records_text(source) for source in outcome["sources"] or [outcome]]
        yield f"The outcome was the first record{' after entry' * after_entry} {join(sources, 'or')}."
        if columns := list(outcome.get("columns", ())):
            yield f"The cases' {join(list(map(findings.labels.of, columns)), 'and')} came from that record."
        yield from _confirmation(outcome, is_dated)
    elif "event" in cohort:
        yield f"Cases were those for whom {quoted(cohort['event'])} was true at the end of follow-up."
    else:
        yield f"The time of the outcome was given by {quoted(cohort['event_date'])}."
    if after_entry:
        yield "Earlier records of the outcome did not exclude anyone."
    elif "event" not in cohort:
        yield "People with the outcome before they were first at risk were excluded."
    if rules:
        yield f"Exclusions were, in order: {'; '.join(rule['reason'] for rule in rules)}."
    steps = pairwise(manifest["attrition"])
    incomplete = [new["reason"] for old, new in steps if new["reason"] in _MISSING and new["rows"] < old["rows"]]
    if incomplete:
        yield f"Follow-up without {join([_MISSING[reason] for reason in incomplete], 'or')} was left out."
    if cohort.get("overlaps") == "merge":
        yield "Overlapping periods of a person's follow-up were merged."
    if any(warning["code"] == "partial_dates" for warning in manifest["diagnostics"]):
        yield "A date without a day was taken as the 15th, and one without a month as 1 July."
    design = DESIGNS[study["sampling"]["design"]]
    estimators = [ESTIMATORS[m["estimator"]] for m in manifest["models"].values()]
    if COX in ([one.regression or design.regression for one in estimators] or [design.regression]):
        yield f"{time_scale_text(cohort, is_dated)} was the time scale."
    if cohort["at_risk_on_entry"]:
        yield f"People were at risk from the {'day' if is_dated else 'time'} of entry, inclusive."


def variable_sentences(findings: Findings) -> Iterator[str]:
    """Yield a sentence that defines each date, exposure and computed variable."""
    manifest, study, is_dated, named = findings.manifest, findings.study, findings.is_dated, findings.labels.with_name
    for name, keys in study.get("dates", {}).items():
        yield f"The variable {named(name)} was the time of the first record {records_text(keys)}."
        yield from _confirmation(keys, is_dated)
    yield from (_exposure(named(name), keys, is_dated) for name, keys in study.get("exposures", {}).items())
    for name, table in study.get("tables", {}).items():
        if "where" in table:
            sql = shown_sql(table["where"], [table.get("id", "person_id"), *id_columns(study)])
            yield f"Records in {name} were used only if they met {f'the condition {sql}' if sql else 'a condition'}."
        if joins := [join(list(keys["on"]), "and") for keys in table.get("join", ())]:
            yield f"The records in {name} were linked to a look-up table by {', and to another by '.join(joins)}."
    years = " in years" * is_dated
    definitions = {
        INDEX_DATE: "the time of the index date" + ", in calendar years" * is_dated,
        INDEX_AGE: f"age{years} at the index date",
        INDEX_FOLLOW_UP: f"the time{years} from the start of follow-up to the index date",
    }
    yield from (f"The variable {named(name)} was {definitions[name]}." for name in manifest.get("built_in", ()))
    for name, inputs in manifest["computed"].items():
        if inputs and name != ELIGIBLE and not is_internal(name):
            sql = shown_sql(study["derived"].get(name) or study["columns"][name], id_columns(study))
            # SQL has the names of its inputs, so a reader needs to be told what they are.
            labelled = [named(one) for one in inputs if named(one) != one]
            definition = f"as {sql}" + f", from {join(labelled, 'and')}" * bool(labelled)
            definition = definition if sql else f"from {join(list(map(named, inputs)), 'and')}"
            yield f"The variable {named(name)} was computed {definition}."


def _confirmation(keys: Keys, is_dated: bool) -> Iterator[str]:
    """Yield the sentence on the confirmation of the records that these keys select, if they need any."""
    if (confirm := keys.get("confirm")) is None:
        return
    other = "a second such record" + " that met a further condition" * ("where" in confirm)
    when = "on a later date"
    if "table" in confirm or "codes" in confirm:
        other = f"a record {records_text({'table': keys.get('table'), **confirm})},"
        when = "on the same or a later date"
    other += f" at least {duration_text(confirm['after'], is_dated)} later" if confirm.get("after") else f" {when}"
    within = f" within {duration_text(confirm['within'], is_dated)}" if "within" in confirm else ""
    date = "kept its own date" if confirm["dated"] == "first" else "took the date of that confirmation"
    yield f"A record counted only if it was confirmed{within} by {other}, and it {date}."


def time_scale_text(cohort: Keys, is_dated: bool) -> str:
    """Name the time scale."""
    if cohort["time_scale"] == "age":
        return "Age"
    if cohort["time_scale"] == "follow-up":
        return f"Time since {cohort.get('origin', 'entry')}"
    return (
        "Calendar time"
        if is_dated
        else "Time as recorded for entry and exit"
        if cohort["entry"]
        else "Time since entry"
    )


def _columns(role: str, columns: Sequence[str]) -> str:
    """Describe entry or exit, naming its columns unless there is just one with the same name."""
    if list(columns) == [role]:
        return role
    extreme = f"the {'latest' if role == 'entry' else 'earliest'} of " * (len(columns) > 1)
    return f"{role} ({extreme}{join(columns, 'and')})"


def _time_text(time: Any, is_dated: bool) -> str:
    """Write a date as it is, and a number as "time 5"."""
    return str(time) if is_dated else f"time {time}"


def _exposure(name: str, keys: Keys, is_dated: bool) -> str:
    """Write the sentence that defines one exposure."""
    period = "before entry" if keys["at"] == "entry" else "before the index date"
    if "window" in keys:
        period = f"in the {duration_text(keys['window'], is_dated, 'the')} {period}"
    period += f", leaving out the last {duration_text(keys['lag'], is_dated, 'the')}" if keys["lag"] else ""
    measure, has_length = MEASURES[keys["measure"]], "days" in keys or "default_days" in keys
    measure = (has_length and measure.over_intervals) or measure
    summary = measure.methods.format(
        value=column_or_sql(keys["value"]) if "value" in keys else "the code", recent=", recent" * ("recent" in keys)
    )
    subject = f"The exposure {name}"
    if "split" in keys:
        subject = f"For each {keys['split']} in a list of codes, an exposure {name}_{keys['split'].upper()}"
    sentence = f"{subject} was {summary} {records_text(keys)} {period}"
    if "unit" in measure.own_keys and is_dated:
        sentence += f", in {_UNITS[keys.get('unit', 'd')]}"
    if has_length:
        default = duration_text(keys.get("default_days", 0), is_dated)
        duration = f"the time given by {column_or_sql(keys['days'])}" if "days" in keys else default
        duration += f" (or {default}, if that was missing)" * ("days" in keys and "default_days" in keys)
        sentence += f"; a record lasted for {duration}"
        sentence += f" and a grace period of {duration_text(keys['grace'], is_dated)}" if keys.get("grace") else ""
        if "recent" in keys:
            sentence += f", and use was recent for {duration_text(keys['recent'], is_dated)} after that"
        if keys.get("overlap") == "carry":
            sentence += "; an overlapping supply started when the previous one ran out"
    return f"{sentence}."
