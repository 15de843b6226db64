"""One set, traced through the audit's own tables: who could have been drawn for it, and why not others."""

from contextlib import closing
from typing import Any

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.database import Database, at_risk
from nestedcc.auditing.evidence import Evidence, Sample
from nestedcc.auditing.members import place_members
from nestedcc.errors import InputError, counted

_MOST_MEMBERS_SHOWN, _MOST_DATES_SHOWN = 50, 5


def explain(
    evidence: Evidence, sample: Sample, ranks: pl.Series, is_reserve: pl.Series | None, person: int | None
) -> str:
    """`sample` has the members of the one set."""
    with closing(Database(evidence.dated)) as database:
        cohort = AuditedCohort(evidence, database)
        placed = place_members(cohort, sample)
        if placed.sets.is_empty():
            raise InputError(
                f"The case of set {sample.set_id[0]} is no case at that time in these data. Run nestedcc verify."
            )
        database.show("spells", cohort.spells)
        case = cohort.spells.row(placed.valid.filter("as_case")["spell"][0], named=True)
        story = _Story(cohort, case, sample, ranks, is_reserve)
        sections = [
            story.heading(),
            story.funnel(),
            story.members(),
            *([] if person is None else [story.person(person)]),
        ]
    return "\n\n".join("\n".join(lines) for lines in sections)


class _Story:
    def __init__(
        self,
        cohort: AuditedCohort,
        case: dict[str, Any],
        sample: Sample,
        ranks: pl.Series,
        is_reserve: pl.Series | None,
    ) -> None:
        self._cohort, self._sample, self._ranks, self._is_reserve = cohort, sample, ranks, is_reserve
        self._evidence, self._database, self._sampling = (
            cohort.evidence,
            cohort.database,
            cohort.evidence.study.sampling,
        )
        self._matched = list(dict.fromkeys([*self._sampling.match, *cohort.calipers]))
        self._case, self._time = case, case["stop"]
        self._case_values = self._values_of(self._case)

    def heading(self) -> list[str]:
        sample, scale = self._sample, self._evidence.follow_up.time_scale
        cases = sample.person_id.filter(sample.is_case)
        when = f"at {self._calendar(self._case, self._time)}"
        if scale != "calendar":
            length = (
                f"{self._time:,.0f} days ({self._time / 365.25:.2f} years)"
                if self._evidence.dated
                else f"{self._time:.12g}"
            )
            when = f"at {'an age' if scale == 'age' else 'a follow-up'} of {length}, which for {cases[0]} is {when[3:]}"
        lines = [
            f"Set {sample.set_id[0]}: {'case' if len(cases) == 1 else 'cases'} {', '.join(map(str, cases))}, {when}"
        ]
        return lines + [f"  {name} = {value}" for name, value in self._case_values.items()]

    def funnel(self) -> list[str]:
        cohort, sampling = self._cohort, self._sampling
        steps = {"in the cohort": "true"}
        if sampling.match:
            steps[f"in the stratum of {', '.join(sampling.match)}"] = "spell.stratum = sets.stratum"
        steps["at risk at that time"] = at_risk("spell", "sets.time")
        for k, name in enumerate(cohort.calipers):
            steps[f"within the caliper of {sampling.caliper[name]} on {name}"] = cohort.within(k, "spell", "sets")
        if sampling.ties == "separate":
            steps["eligible: other than the case"] = f"spell.person <> {self._case['person']}"
        else:
            steps["eligible: not a case at that time"] = "NOT (spell.is_case AND spell.stop = sets.time)"
        conditions = list(steps.values())
        counts = (f"count(DISTINCT person) FILTER ({' AND '.join(conditions[: k + 1])})" for k in range(len(steps)))
        rows = [("in the cohort's table", self._evidence.people)]
        rows += zip(
            steps, map(int, self._database.row(f"SELECT {', '.join(counts)} FROM spells AS spell, sets")), strict=True
        )
        rows.append(("drawn", int(np.count_nonzero(~self._sample.is_case))))
        return [f"{count:>13,}  {label}" for label, count in rows]

    def members(self) -> list[str]:
        controls = np.flatnonzero(~self._sample.is_case)
        shown = [f"{self._sample.person_id[k]} ({self._role(k)})" for k in controls[:_MOST_MEMBERS_SHOWN].tolist()]
        return [f"Controls: {', '.join(shown) or 'none'}{', ...' if len(controls) > len(shown) else ''}"]

    def person(self, person: int) -> list[str]:
        query = f"SELECT * FROM ({self._cohort.rules.query}) WHERE person = {person} ORDER BY entry, exit, row"
        rows = self._database.frame(query).to_dicts()
        lines = [f"Person {self._evidence.ids_of(np.array([person]))[0]} {self._verdict(person, rows)}."]
        for row in rows:
            given = f"entry {'empty' if row['no_entry'] else self._show(row['entry'])}, exit {self._show(row['exit'])}"
            if row["fault"] is None:
                start, stop = (self._calendar(row, row[end]) for end in ("start", "stop"))
                lines.append(f"  {given}; at risk from {start} to {stop}")
            else:
                lines.append(f"  {given}; left out as {self._fault(row)}")
        if np.isfinite(rows[0]["first_outcome"]):
            lines.append(f"  first outcome {self._show(rows[0]['first_outcome'])}")
        for k, rule in enumerate(self._evidence.study.exclude, 1):
            if rule.table is not None:
                times = self._evidence.records(f"exclude[{k}]").filter(person=person)["time"].sort()
                dates = ", ".join(map(self._show, times.head(_MOST_DATES_SHOWN)))
                lines += [f"  {rule.reason}: {counted(len(times), 'record')}, from {dates}"] * bool(dates)
        return lines

    def _verdict(self, person: int, rows: list[dict[str, Any]]) -> str:
        places = np.flatnonzero(self._sample.person == person).tolist()
        if places and self._sample.is_case[places[0]]:
            return "is a case of this set"
        if reason := self._first_rule_against(person, rows):
            return f"{'is listed, but ' * bool(places)}was not eligible: {reason}"
        return f"was eligible, and was drawn: {self._role(places[0])}" if places else "was eligible, but was not drawn"

    def _first_rule_against(self, person: int, rows: list[dict[str, Any]]) -> str | None:
        """In the order of the funnel."""
        kept, time = [row for row in rows if row["fault"] is None], self._time
        if not kept:
            # A person leaves the cohort with their last row.
            return f"left out of the cohort as {self._fault(max(rows, key=lambda row: row['fault']))}"
        begun = (row for row in kept if row["start"] < time or (row["on_entry"] and row["start"] == time))
        in_force = [row for row in begun if time <= row["stop"]]
        # Without a spell in force, only the columns of the cohort have values, and they must differ in every spell.
        columns = [name for name in self._sampling.match if in_force or name in self._evidence.frame.columns]
        if all(mismatches := [self._mismatch(row, columns) for row in in_force or kept]):
            return f"not matched, with {mismatches[0]}"
        if not in_force:
            return f"not at risk at {self._calendar(kept[0], time)}, {self._absence(rows, kept)}"
        for k, name in enumerate(self._cohort.calipers):
            near = (
                f"person = {person} AND {at_risk('spell', 'sets.time')} AND {self._cohort.within(k, 'spell', 'sets')}"
            )
            if not self._database.row(f"SELECT count(*) FROM spells AS spell, sets WHERE {near}")[0]:
                return f"outside the caliper, with {self._mismatch(in_force[0], [name])}"
        if self._sampling.ties != "separate" and in_force[0]["is_case"] and in_force[0]["stop"] == time:
            return f'a case at the same time, and ties = "{self._sampling.ties}"'
        return None

    def _absence(self, rows: list[dict[str, Any]], kept: list[dict[str, Any]]) -> str:
        """Why no spell is in force."""
        for row in rows:
            if row["fault"] is not None and row["start"] is not None and row["start"] < self._time <= row["leaves"]:
                return f"where their spell is left out as {self._fault(row)}"
        if self._time > (last := max(kept, key=lambda row: row["stop"]))["stop"]:
            cause = "an exclusion" if last["stop"] < last["leaves"] else "exit or the study's end"
            return f"since follow-up had ended, by {'the outcome' if last['is_case'] else cause}"
        if any(row["start"] == self._time for row in kept):
            return "which is the very time of entry"
        if any(row["stop"] < self._time for row in kept):
            return "which is in a gap between spells, or in the washout after one"
        return "which is before follow-up starts: the latest of entry, the end of washout and the study's start"

    def _fault(self, row: dict[str, Any]) -> str:
        return f'"{self._cohort.rules.faults[row["fault"]]}"'

    def _mismatch(self, row: dict[str, Any], names: list[str]) -> str:
        values, case = self._values_of(row), self._case_values
        differing = [name for name in names if values[name] != case[name]]
        return ", ".join(
            f"{name} {'empty' if values[name] is None else f'= {values[name]}'} against {case[name]}"
            for name in differing
        )

    def _values_of(self, row: dict[str, Any]) -> dict[str, Any]:
        if not self._matched:
            return {}
        moment = {name: row[name] for name in ("row", "person", "zero", "baseline")} | {"time": self._time}
        values = self._cohort.values.at(pl.DataFrame([moment]), self._matched)
        return values.with_columns(pl.col(pl.Datetime).dt.date()).row(0, named=True)

    def _role(self, position: int) -> str:
        is_reserve = self._is_reserve is not None and self._is_reserve[position]
        return f"{'reserve, ' * is_reserve}draw {self._ranks[position]}"

    def _calendar(self, row: dict[str, Any], time: float) -> str:
        return self._show(time + row["zero"])

    def _show(self, time: float) -> str:
        if not np.isfinite(time):
            return "no end"
        return str(np.datetime64(int(time), "D")) if self._evidence.dated else f"{time:.12g}"
