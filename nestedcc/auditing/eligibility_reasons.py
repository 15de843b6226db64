"""Explain, in words and with dates, why a person was not eligible as a control in a set."""

from typing import Any, TypeAlias

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import at_risk
from nestedcc.core.errors import counted
from nestedcc.study.built_in_names import ELIGIBLE
from nestedcc.study.exposure_keys import measure_of
from nestedcc.study.records import is_same_kind
from nestedcc.study.schema import outcome_keys

# A row of the cohort's table, with all the columns that the rules of time add to it.
Row: TypeAlias = dict[str, Any]

_MAX_DATES_SHOWN = 5


class TracedSet:
    """A TracedSet is the set that is being explained. The spell of its case gives its time and matching values."""

    def __init__(self, cohort: AuditedCohort, case: Row) -> None:
        self.cohort, self.case, self.time = cohort, case, case["stop"]
        self.case_values = self.values_of(case)

    def values_at(self, row: Row, names: list[str]) -> pl.DataFrame:
        """Compute the named values for a row of the cohort at the set's time."""
        moment = {name: row[name] for name in ("row", "person", "zero", "baseline")} | {"time": self.time}
        return self.cohort.values.at(pl.DataFrame([moment]), names)

    def values_of(self, row: Row) -> dict[str, Any]:
        """Return a row's matching and caliper values at the set's time."""
        if not (matched := [*self.cohort.evidence.study.sampling.match, *self.cohort.calipers]):
            return {}
        return self.values_at(row, matched).with_columns(pl.col(pl.Datetime).dt.date()).row(0, named=True)

    def calendar(self, row: Row, time: float) -> str:
        """Convert a time on the study's time scale to calendar time for this row's person, and format it."""
        return self.format_time(time + row["zero"])

    def format_time(self, time: float) -> str:
        """Format a calendar time as a date or a number, or as "none" if it is not finite."""
        if not np.isfinite(time):
            return "none"
        return str(np.datetime64(int(time), "D")) if self.cohort.evidence.dated else f"{time:.12g}"

    def fault(self, row: Row) -> str:
        """Return the reason why a row was removed, in quotation marks."""
        return f'"{self.cohort.rules.faults[row["fault"]]}"'

    def covers(self, row: Row, end: str) -> bool:
        """Return whether the set's time lies between the row's start and its column named `end`."""
        if row["start"] is None:
            return False
        has_started = row["start"] < self.time or (row["on_entry"] and row["start"] == self.time)
        return bool(has_started and self.time <= row[end])


def rows_of(traced: TracedSet, person: int) -> list[Row]:
    """Return all rows of one person in order of entry, including the rows that were removed."""
    query = f"SELECT * FROM ({traced.cohort.rules.query}) WHERE person = {person} ORDER BY entry, exit, row"
    return traced.cohort.database.frame(query).to_dicts()


def describe_person(traced: TracedSet, rows: list[Row]) -> list[str]:
    """Return lines of text that describe a person's rows, first outcome and records under each exclusion rule."""
    evidence, text, lines = traced.cohort.evidence, traced.format_time, []
    columns = [name for name in traced.case_values if name in evidence.frame.columns]
    for row in rows:
        facts = [f"entry {'missing' if row['no_entry'] else text(row['entry'])}", f"exit {text(row['exit'])}"]
        facts += [f"{name} {_value_text(evidence.frame[name][row['row']])}" for name in columns]
        if row["fault"] is None:
            status = f"at risk from {traced.calendar(row, row['start'])} to {traced.calendar(row, row['stop'])}"
        else:
            status = f"left out as {traced.fault(row)}"
        lines.append(f"  {', '.join(facts)}; {status}")
    if np.isfinite(rows[0]["first_outcome"]):
        lines.append(f"  first outcome {text(rows[0]['first_outcome'])}")
    outcome = evidence.study.outcome
    selections = [(rule.reason, [f"exclude[{k}]"]) for k, rule in enumerate(evidence.study.exclude, 1) if rule.table]
    if outcome and traced.cohort.rules.outcomes:
        rules = ["it must be after entry"] * (outcome.first == "after-entry")
        rules += ["it must be confirmed"] * bool(outcome.confirm)
        selections.append((f"outcome ({' and '.join(rules)})" if rules else "outcome", outcome_keys(evidence.study)))
        if outcome.confirm and not is_same_kind(outcome.confirm):
            selections.append(("confirmation of the outcome", ["outcome.confirm"]))
    for label, keys in selections:
        times = pl.concat(_times_of(traced, key, rows[0]) for key in keys).sort()
        lines += [f"  {label}: {_records_text(traced, times)}"] * bool(len(times))
    return lines


def describe_values(traced: TracedSet, rows: list[Row]) -> list[str]:
    """Return lines with a person's exposures and other values at the set's time, if they are at risk then."""
    evidence, study = traced.cohort.evidence, traced.cohort.evidence.study
    known = {*evidence.frame.columns, *study.exposures, *study.derived, *evidence.built_in}
    names = [
        name for name in (*evidence.built_in, *study.exposures, *study.derived) if set(evidence.inputs([name])) <= known
    ]
    current = [row for row in rows if row["fault"] is None and traced.covers(row, "stop")]
    if not (names and current):
        return []
    lines, row = [f"  On their index date, {traced.calendar(current[0], traced.time)}:"], current[0]
    for name, value in traced.values_at(row, names).row(0, named=True).items():
        lines.append(f"    {name} {_value_text(f'{value:.10g}' if isinstance(value, float) else value)}")
        if name in study.exposures:
            times = _times_of(traced, f"exposures.{name}", row).sort()
            is_fixed = study.exposures[name].at == "entry"
            times = times.filter(times < (row["baseline"] if is_fixed else traced.time + row["zero"]))
            if len(times):
                lines[-1] += f"; first record {traced.format_time(times[0])}"
                if not (
                    measure_of(study.exposures[name]).first_record_suffices and study.exposures[name].window is None
                ):
                    lines[-1] += f", latest before {'entry' if is_fixed else 'then'} {traced.format_time(times[-1])}"
    return lines


def _times_of(traced: TracedSet, key: str, row: Row) -> pl.Series:
    """Return the times of a person's records under one study key."""
    return traced.cohort.evidence.records(key).filter(person=row["person"])["time"].cast(pl.Float64)


def _records_text(traced: TracedSet, times: pl.Series) -> str:
    """Count some records, and give the first few dates."""
    dates = ", ".join(map(traced.format_time, times.head(_MAX_DATES_SHOWN))) + ", ..." * (len(times) > _MAX_DATES_SHOWN)
    return f"{counted(len(times), 'record')}, dated {dates}"


def why_not_eligible(traced: TracedSet, rows: list[Row]) -> str | None:
    """Return the first rule that makes a person ineligible for the set, or None if the person is eligible.

    The rules are checked in the order of the counts that `explain` prints.
    """
    cohort, sampling = traced.cohort, traced.cohort.evidence.study.sampling
    kept = [row for row in rows if row["fault"] is None]
    if not kept:
        # Use the rows that cover the set's time or, if none does, all rows. Name the last rule that removed one.
        removed = [row for row in rows if traced.covers(row, "leaves")] or rows
        return f"left out of the cohort as {traced.fault(max(removed, key=lambda row: row['fault']))}"
    current = [row for row in kept if traced.covers(row, "stop")]
    # If no spell covers the time, only the cohort's columns have values, and they must differ in every spell.
    columns = [name for name in sampling.match if current or name in cohort.evidence.frame.columns]
    if all(mismatches := [_mismatch(traced, row, columns) for row in current or kept]):
        return f"not matched, with {mismatches[0]}"
    if not current:
        scale = cohort.evidence.follow_up.time_scale
        reached = f" (when they reach that {scale})" * (kept[0]["zero"] != 0)
        return f"not at risk at {traced.calendar(kept[0], traced.time)}{reached}, {_why_absent(traced, rows, kept)}"
    if sampling.eligible is not None and not traced.values_at(current[0], [ELIGIBLE]).item():
        return f"not meeting the condition {sampling.eligible!r} on that date"
    their_spell = f"person = {rows[0]['person']} AND {at_risk('spell', 'sets.time')}"
    for k, name in enumerate(cohort.calipers):
        near = f"{their_spell} AND {cohort.within(k, 'spell', 'sets')}"
        if not cohort.database.row(f"SELECT count(*) FROM spells AS spell, sets WHERE {near}")[0]:
            # A missing value for one caliper removes the time for all of them.
            missing = [other for other, value in traced.values_of(current[0]).items() if value is None]
            return f"outside the caliper, with {_mismatch(traced, current[0], missing or [name])}"
    if sampling.counter_match and traced.values_at(current[0], [sampling.counter_match]).item() is None:
        return f"without a value of {sampling.counter_match}"
    if sampling.ties != "separate" and current[0]["is_case"] and current[0]["stop"] == traced.time:
        return f'a case at the same time, and ties = "{sampling.ties}"'
    return None


def _why_absent(traced: TracedSet, rows: list[Row], kept: list[Row]) -> str:
    """Explain why none of a person's `kept` spells covers the set's time."""
    time, evidence = traced.time, traced.cohort.evidence
    if kept[0]["outcome"] < time:
        return f"having had the outcome at {traced.format_time(kept[0]['first_outcome'])}"
    ends = [
        (kept[0][f"later{k}"], rule.reason)
        for k, rule in enumerate(evidence.study.exclude, 1)
        if rule.table and rule.later == "censor" and kept[0][f"later{k}"] is not None
    ]
    if ends and min(ends)[0] - kept[0]["zero"] < time and any(min(ends)[0] <= row["exit"] for row in rows):
        return f'since follow-up had been ended by "{min(ends)[1]}"'
    for row in rows:
        if row["fault"] is not None and traced.covers(row, "leaves"):
            return f"where their spell is left out as {traced.fault(row)}"
    if not (later := [row for row in kept if row["start"] >= time]):
        last = max(kept, key=lambda row: row["stop"])
        has_left = traced.calendar(last, last["stop"]) == traced.format_time(last["exit"])
        return f"which is after {'their exit' if has_left else 'the end of the study'}"
    row = min(later, key=lambda row: row["start"])
    if row["entry"] - row["zero"] > time and any(other["stop"] < time for other in kept):
        return "which is in a gap between their spells"
    began = traced.format_time(row["earliest"])
    start = evidence.follow_up.start
    is_study_start = start is not None and began == (str(start) if evidence.dated else f"{start:.12g}")
    limit = "the start of the study" if is_study_start else "the end of their washout"
    if began == traced.format_time(row["entry"]):
        limit = "their entry"
    return f"which is before {limit}" if row["start"] > time else f"which is {limit}, and at_risk_on_entry is false"


def _mismatch(traced: TracedSet, row: Row, names: list[str]) -> str:
    """List the named values in which a row differs from the case. The text is empty if none differs."""
    values, case = traced.values_of(row), traced.case_values
    differing = [name for name in names if values[name] != case[name]]
    return ", ".join(f"{name} {_value_text(values[name])} against {case[name]}" for name in differing)


def _value_text(value: Any) -> str:
    return "missing" if value is None else f"= {value}"
