"""Why one person could not be a control in one set, in words and with their dates."""

from typing import Any, TypeAlias

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import at_risk
from nestedcc.core.errors import counted

# A row of the cohort, with all that the rules of time have made of it.
Row: TypeAlias = dict[str, Any]

_MOST_DATES_SHOWN = 5


class Traced:
    """A set, by the spell of its case."""

    def __init__(self, cohort: AuditedCohort, case: Row) -> None:
        self.cohort, self.case, self.time = cohort, case, case["stop"]
        self.case_values = self.values_of(case)

    def values_of(self, row: Row) -> dict[str, Any]:
        """The matched values at the set's time."""
        if not (matched := [*self.cohort.evidence.study.sampling.match, *self.cohort.calipers]):
            return {}
        moment = {name: row[name] for name in ("row", "person", "zero", "baseline")} | {"time": self.time}
        values = self.cohort.values.at(pl.DataFrame([moment]), matched)
        return values.with_columns(pl.col(pl.Datetime).dt.date()).row(0, named=True)

    def calendar(self, row: Row, time: float) -> str:
        return self.show(time + row["zero"])

    def show(self, time: float) -> str:
        if not np.isfinite(time):
            return "none"
        return str(np.datetime64(int(time), "D")) if self.cohort.evidence.dated else f"{time:.12g}"

    def fault(self, row: Row) -> str:
        return f'"{self.cohort.rules.faults[row["fault"]]}"'

    def covers(self, row: Row, end: str) -> bool:
        if row["start"] is None:
            return False
        return bool(
            (row["start"] < self.time or (row["on_entry"] and row["start"] == self.time)) and self.time <= row[end]
        )


def rows_of(traced: Traced, person: int) -> list[Row]:
    query = f"SELECT * FROM ({traced.cohort.rules.query}) WHERE person = {person} ORDER BY entry, exit, row"
    return traced.cohort.database.frame(query).to_dicts()


def describe_person(traced: Traced, rows: list[Row]) -> list[str]:
    evidence, show, lines = traced.cohort.evidence, traced.show, []
    columns = [name for name in traced.case_values if name in evidence.frame.columns]
    for row in rows:
        given = [f"entry {'empty' if row['no_entry'] else show(row['entry'])}", f"exit {show(row['exit'])}"]
        given += [f"{name} {_value(evidence.frame[name][row['row']])}" for name in columns]
        if row["fault"] is None:
            fate = f"at risk from {traced.calendar(row, row['start'])} to {traced.calendar(row, row['stop'])}"
        else:
            fate = f"left out as {traced.fault(row)}"
        lines.append(f"  {', '.join(given)}; {fate}")
    if np.isfinite(rows[0]["first_outcome"]):
        lines.append(f"  first outcome {show(rows[0]['first_outcome'])}")
    for k, rule in enumerate(evidence.study.exclude, 1):
        if rule.table is not None:
            times = evidence.records(f"exclude[{k}]").filter(person=rows[0]["person"])["time"].sort()
            dates = ", ".join(map(show, times.head(_MOST_DATES_SHOWN))) + ", ..." * (len(times) > _MOST_DATES_SHOWN)
            lines += [f"  {rule.reason}: {counted(len(times), 'record')}, dated {dates}"] * bool(dates)
    return lines


def first_rule_against(traced: Traced, rows: list[Row]) -> str | None:
    """In the order of the funnel."""
    cohort, sampling = traced.cohort, traced.cohort.evidence.study.sampling
    kept = [row for row in rows if row["fault"] is None]
    if not kept:
        # What removed the row for the set's time or, without one, the person's last.
        then = [row for row in rows if traced.covers(row, "leaves")] or rows
        return f"left out of the cohort as {traced.fault(max(then, key=lambda row: row['fault']))}"
    in_force = [row for row in kept if traced.covers(row, "stop")]
    # Without a spell in force, only the cohort's columns have values, and they must differ in every spell.
    columns = [name for name in sampling.match if in_force or name in cohort.evidence.frame.columns]
    if all(mismatches := [_mismatch(traced, row, columns) for row in in_force or kept]):
        return f"not matched, with {mismatches[0]}"
    if not in_force:
        scale = cohort.evidence.follow_up.time_scale
        reached = f" (when they reach that {scale})" * (kept[0]["zero"] != 0)
        return f"not at risk at {traced.calendar(kept[0], traced.time)}{reached}, {_absence(traced, rows, kept)}"
    for k, name in enumerate(cohort.calipers):
        near = (
            f"person = {rows[0]['person']} AND {at_risk('spell', 'sets.time')} AND {cohort.within(k, 'spell', 'sets')}"
        )
        if not cohort.database.row(f"SELECT count(*) FROM spells AS spell, sets WHERE {near}")[0]:
            # One caliper's empty value removes the time for all of them.
            empty = [other for other, value in traced.values_of(in_force[0]).items() if value is None]
            return f"outside the caliper, with {_mismatch(traced, in_force[0], empty or [name])}"
    if sampling.counter_match:
        moment = pl.DataFrame([{name: in_force[0][name] for name in ("row", "person", "zero", "baseline")}])
        if cohort.values.at(moment.with_columns(time=traced.time), [sampling.counter_match]).item() is None:
            return f"without a value of {sampling.counter_match}"
    if sampling.ties != "separate" and in_force[0]["is_case"] and in_force[0]["stop"] == traced.time:
        return f'a case at the same time, and ties = "{sampling.ties}"'
    return None


def _absence(traced: Traced, rows: list[Row], kept: list[Row]) -> str:
    """Why no spell is in force."""
    time, evidence = traced.time, traced.cohort.evidence
    if kept[0]["outcome"] < time:
        return f"having had the outcome at {traced.show(kept[0]['first_outcome'])}"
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
    if not (coming := [row for row in kept if row["start"] >= time]):
        last = max(kept, key=lambda row: row["stop"])
        has_left = traced.calendar(last, last["stop"]) == traced.show(last["exit"])
        return f"which is after {'their exit' if has_left else 'the end of the study'}"
    row = min(coming, key=lambda row: row["start"])
    if row["entry"] - row["zero"] > time and any(other["stop"] < time for other in kept):
        return "which is in a gap between their spells"
    began = traced.show(row["earliest"])
    start = evidence.follow_up.start
    is_study_start = start is not None and began == (str(start) if evidence.dated else f"{start:.12g}")
    limit = (
        "their entry"
        if began == traced.show(row["entry"])
        else "the start of the study"
        if is_study_start
        else "the end of their washout"
    )
    return f"which is before {limit}" if row["start"] > time else f"which is {limit}, and at_risk_on_entry is false"


def _mismatch(traced: Traced, row: Row, names: list[str]) -> str:
    values, case = traced.values_of(row), traced.case_values
    return ", ".join(
        f"{name} {_value(values[name])} against {case[name]}" for name in names if values[name] != case[name]
    )


def _value(value: Any) -> str:
    return "empty" if value is None else f"= {value}"
