"""Apply the rules of time in docs/time.md as one SQL query over the cohort's rows.

The result has each row's `start` and `stop` on the study's time scale, and the flags `on_entry` and `is_case`. Its
column `fault` gives the first rule that removes the row, as an index into `TimeRules.faults`. It is NULL if the row is
kept.
"""

import numpy as np
import polars as pl

from nestedcc.auditing.database import EARLIER_ROWS, NO_END, Database, number
from nestedcc.auditing.evidence import Evidence
from nestedcc.auditing.outcomes import Outcomes
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.study.durations import in_units
from nestedcc.study.keys import keys_set

_INFINITY = number(np.inf)


class TimeRules:
    """TimeRules builds the query step by step. Each step reads the result of the previous one as the table `before`.

    The columns of `matching` are passed through to the result. One of them may mark the `unmatchable` rows.

    Attributes:
        faults: The attrition reason of each rule that removes rows, in the order in which the rules apply.
        has_zero: Whether the time scale starts at a separate origin for each person, which is the column `zero`.
        magnitude: The size of a typical origin, which sets the precision of numeric times.
        outcomes: The records of the outcome, unless it is simply each person's first.
    """

    def __init__(self, database: Database, evidence: Evidence, matching: pl.DataFrame) -> None:
        self._database, self._evidence, self._keys = database, evidence, evidence.follow_up
        rows = pl.int_range(evidence.frame.height, dtype=pl.Int32, eager=True)
        self._columns = {"row": rows, "person": pl.Series(evidence.person), **matching.to_dict()}
        self._steps = ["SELECT * FROM cohort_rows"]
        self.magnitude, self._merges = 0.0, self._keys.overlaps == "merge" and evidence.has_spells
        self.faults: list[str] = []
        self.has_zero = self._keys.time_scale != "calendar"
        outcome = evidence.study.outcome
        is_chosen = outcome is not None and keys_set(outcome, "first", "confirm", "columns")
        self.outcomes = Outcomes(database, evidence) if is_chosen else None

        self._read_periods()
        self._start_follow_up()
        censors = self._exclude()
        self._place_on_scale()
        self._find_outcome()
        self._end_follow_up(censors)

    @property
    def query(self) -> str:
        """Return the whole query, with a common table expression for each step."""
        steps = (f"step{k} AS ({sql.replace('FROM before', f'FROM step{k - 1}')})" for k, sql in enumerate(self._steps))
        return f"WITH {', '.join(steps)} SELECT * FROM step{len(self._steps) - 1}"

    def release(self) -> None:
        """Free the memory of the input rows. The query cannot be run after this."""
        self._columns.clear()
        self._database.register("cohort_rows", pl.DataFrame({"row": [0]}))

    def on_scale(self, time: str) -> str:
        """Return SQL that converts a calendar time to the study's time scale. The row must have its person's `zero`."""
        return self._database.rounded(f"{time} - zero" if self.has_zero else time, self.magnitude)

    def in_calendar_time(self, time: str) -> str:
        """Return SQL that reverses `on_scale`."""
        return self._database.rounded(f"{time} + zero", self.magnitude) if self.has_zero else time

    def _read_periods(self) -> None:
        """Register the input columns, and add each row's entry, exit, start of observation, origin and event time."""
        keys, evidence = self._keys, self._evidence
        default_entry = keys.start if evidence.dated and keys.start else 0
        self._entries = [self._time(name) for name in keys.entry] or [number(default_entry)]
        exits = [self._time(name) for name in keys.exit]
        observed_from = keys.observed_from if keys.washout is not None else None
        observed = self._time(observed_from) if observed_from else self._entries[0]
        zero = keys.birth if keys.time_scale == "age" else keys.origin
        entry = f"greatest({', '.join(self._entries)})"
        values = {
            "entry": entry,
            "exit": f"least({', '.join([*exits, _INFINITY])})",
            "observed": observed,
            "no_entry": " OR ".join(f"{time} IS NULL" for time in dict.fromkeys([*self._entries, observed])),
            "row_zero": "0e0" if not self.has_zero else self._time(zero) if zero else entry,
            "recorded": self._time(keys.event_date) if keys.event_date else f"CASE WHEN event THEN {exits[0]} END",
            "fault": "NULL::INTEGER",
        }
        self._columns |= {f"excluded{k}": pl.Series(rows) for k, rows in evidence.excluded.items()}
        if evidence.event is not None:
            self._columns["event"] = evidence.event
        self._database.register("cohort_rows", pl.DataFrame(self._columns))
        self._add(**values)

    def _start_follow_up(self) -> None:
        """Add `earliest`, which is each row's start in calendar time, and `baseline`, which is its person's entry."""
        keys, rounded = self._keys, self._database.rounded
        stays = " AND ".join(["NOT no_entry", *(f"NOT excluded{k}" for k in self._evidence.excluded)])
        # A person whose rows are all excluded needs an entry too, so that the first rule that applies can be named.
        self._add(counts=f"NOT no_entry AND ({stays} OR NOT {self._per_person('bool_or', stays)})")
        self._starts = ["entry", *([number(keys.start)] if keys.start is not None else [])]
        if keys.washout is not None:
            self._start_washout()
            self._starts.append(f"clock + {self._length(keys.washout)}")
        self._ends = ["exit", *([number(keys.end)] if keys.end is not None else [])]
        self._add(earliest=f"greatest({', '.join(map(rounded, self._starts))})")
        has_time = f"earliest {'<=' if keys.at_risk_on_entry else '<'} least({', '.join(map(rounded, self._ends))})"
        starts = [f"CASE WHEN counts AND {condition} THEN earliest END" for condition in (has_time, "true")]
        self._add(baseline=f"coalesce({', '.join(self._per_person('min', start) for start in starts)})")

    def _start_washout(self) -> None:
        """Add `clock`, the time at which a row's washout began.

        The washout starts again after a gap. Otherwise, it continues from the previous spell.
        """
        if not self._evidence.has_spells:
            return self._add(clock="observed")
        entries, observed, exit = self._merge_spells() if self._merges else (self._entries, "observed", "exit")
        entry, exit = self._database.rounded(f"greatest({', '.join(entries)})"), self._database.rounded(exit)
        order = f"PARTITION BY person, counts ORDER BY least({entry}, {exit}), {exit}, row"
        changed = [f"CASE WHEN {time} <> lag({time}) OVER ({order}) THEN {time} END" for time in entries]
        began = f"greatest({', '.join(changed)}, -{_INFINITY})"
        self._add(began=f"CASE WHEN {observed} <> lag({observed}) OVER ({order}) THEN {observed} ELSE {began} END")
        self._add(abuts=f"coalesce({self._database.rounded('began')} <= lag({exit}) OVER ({order}), false)")
        restart = f"CASE WHEN NOT abuts THEN greatest(began, {observed}) END"
        return self._add(clock=f"last_value({restart} IGNORE NULLS) OVER ({order} ROWS UNBOUNDED PRECEDING)")

    def _merge_spells(self) -> tuple[list[str], str, str]:
        """Add the entries, the start of observation and the exit of each row's merged spell, and return their names."""
        rounded, person = self._database.rounded, "PARTITION BY person, counts"
        varying = (f"CASE WHEN min({t}) OVER ({person}) < max({t}) OVER ({person}) THEN {t} END" for t in self._entries)
        self._add(begins=rounded(f"greatest({', '.join(varying)}, -{_INFINITY})"))
        order = f"{person} ORDER BY begins, exit, row"
        self._add(joins=f"coalesce(begins < max({rounded('exit')}) OVER ({order} {EARLIER_ROWS}), false)")
        self._add(spell=f"count(*) FILTER (NOT joins) OVER ({order} ROWS UNBOUNDED PRECEDING)")
        spell = f"OVER ({person}, spell)"
        entries = {f"merged_entry{k}": f"min({time}) {spell}" for k, time in enumerate(self._entries)}
        self._add(**entries, merged_observed=f"min(observed) {spell}", merged_exit=f"max(exit) {spell}")
        return list(entries), "merged_observed", "merged_exit"

    def _exclude(self) -> list[tuple[int, str]]:
        """Apply the study's exclusions, and return the number and the reason of each rule that censors follow-up.

        The censoring times are in the columns `later1`, `later2` and so on, by the number of the rule.
        """
        database, censors = self._database, []
        for k, rule in enumerate(self._evidence.study.exclude, 1):
            if rule.table is not None:
                database.register(f"excluding{k}", self._evidence.records(f"exclude[{k}]"))
                time = database.rounded("time::DOUBLE")
                excludes = f"{time} {'<=' if rule.on_entry else '<'} baseline"
                if rule.window is not None:
                    window_end = database.after("time", self._length(rule.window))
                    excludes += f" AND baseline <= {database.rounded(window_end)}"
                self._steps.append(f"""
                    SELECT * FROM before LEFT JOIN (
                        SELECT person, bool_or({excludes}) AS excluded{k},
                            min(time::DOUBLE) FILTER ({time} > baseline) AS later{k}
                        FROM excluding{k} JOIN (SELECT person, baseline FROM before) USING (person) GROUP BY person
                    ) USING (person)""")
                censors += [(k, rule.reason)] if rule.later == "censor" else []
            self._remove(rule.reason, f"excluded{k}")
        self._remove("Empty entry", "no_entry")
        return censors

    def _place_on_scale(self) -> None:
        """Add each person's origin `zero`, and each row's `start` and end (`leaves`) on the study's time scale."""
        self._add(zero=self._per_person("min", "CASE WHEN fault IS NULL THEN row_zero END") if self.has_zero else "0e0")
        if self.has_zero:
            reason = "Empty birth" if self._keys.time_scale == "age" else "Empty origin"
            self._remove(reason, "NOT coalesce(isfinite(zero), false)")
            if not self._evidence.dated:
                people = f"SELECT DISTINCT person, zero FROM ({self.query}) WHERE fault IS NULL"
                self.magnitude = self._database.row(f"SELECT median(abs(zero)) FROM ({people})")[0] or 0.0
        starts, ends = (", ".join(map(self.on_scale, times)) for times in (self._starts, self._ends))
        if self._merges:
            # Time that an earlier spell has covered is not counted again. greatest() ignores the NULL of a first spell.
            entry, exit = self.on_scale("entry"), self.on_scale("exit")
            order = f"PARTITION BY person, fault IS NULL AND {entry} <= {exit} ORDER BY {entry}, {exit}, row"
            self._add(covered=f"CASE WHEN {entry} <= {exit} THEN max({exit}) OVER ({order} {EARLIER_ROWS}) END")
            starts += ", covered"
        self._add(start=f"greatest({starts})", leaves=f"least({ends})")

    def _find_outcome(self) -> None:
        """Add each person's first outcome, as `first_outcome` in calendar time and as `outcome` on the time scale."""
        keys, first = self._keys, self._per_person("min", "recorded")
        if self.outcomes is not None:
            self._steps.append(f"""
                SELECT * FROM before LEFT JOIN (
                    SELECT person, min(date) FILTER ({self.outcomes.counts}) AS chosen
                    FROM outcomes JOIN (SELECT person, baseline FROM before) USING (person) GROUP BY person
                ) USING (person)""")
            first = "chosen"
        if keys.event is not None and self._evidence.has_spells:
            # An event in a removed row still counts as the person's outcome, unless its time cannot be trusted.
            are_columns = not {*keys.entry, *keys.exit} & set(self._evidence.study.dates)
            has_one_entry = (len(keys.entry) or not self._evidence.dated) == 1
            backward = "exit < entry AND NOT no_entry" if are_columns and has_one_entry else "false"
            stray = f"CASE WHEN fault IS NOT NULL AND NOT ({backward}) THEN recorded END"
            self._add(stray=self._per_person("min", stray))
            covered = self._per_person("bool_or", "fault IS NULL AND entry < stray AND stray <= exit")
            kept = self._per_person("min", "CASE WHEN fault IS NULL THEN recorded END")
            first = f"least({kept}, CASE WHEN NOT {covered} THEN stray END)"
        self._add(first_outcome=f"coalesce({first}, {_INFINITY})")
        self._add(outcome=self.on_scale("first_outcome"))

    def _end_follow_up(self, censors: list[tuple[int, str]]) -> None:
        """Remove the rows with a missing event or matching value or no time at risk, and add `stop` and `is_case`."""
        if "event" in self._columns and self._columns["event"].has_nulls():
            self._remove("Empty event", "event IS NULL")
        if "unmatchable" in self._columns:
            self._remove("Empty matching value", "unmatchable")
        if self._merges:
            self._remove("Within another spell", f"{self.on_scale('exit')} <= covered")
        on_entry = str(self._keys.at_risk_on_entry)
        if self._keys.at_risk_on_entry and self._evidence.has_spells:
            # Where one spell ends at the time that the next starts, that time belongs to the earlier spell.
            order = "PARTITION BY person, fault IS NULL AND start <= leaves ORDER BY start, leaves"
            on_entry = f"start IS DISTINCT FROM lag(leaves) OVER ({order})"
        self._add(on_entry=on_entry)

        def before_start(time: str) -> str:
            return f"({time} < start OR {time} = start AND NOT on_entry)"

        self._remove("No time at risk", before_start("leaves"))
        if self._evidence.has_spells:
            self._add(reached=self._per_person("bool_or", f"fault IS NULL AND NOT {before_start('outcome')}"))
            self._remove("Outcome before first at risk", "NOT reached")
        reason = "Spells after the first outcome" if self._evidence.has_spells else "Outcome before first at risk"
        self._remove(reason, before_start("outcome"))
        ends = ["leaves"]
        for k, reason in censors:
            ends.append(self.on_scale(f"later{k}"))
            self._remove(f"Follow-up ended by: {reason}", before_start(ends[-1]))
        all_ends = ", ".join(ends)
        self._add(stop=f"least(outcome, {all_ends})", is_case=f"isfinite(outcome) AND outcome <= least({all_ends})")

    def _add(self, **columns: str) -> None:
        """Append a step that adds these columns, each given as SQL."""
        self._steps.append(f"SELECT *, {', '.join(f'{sql} AS {name}' for name, sql in columns.items())} FROM before")

    def _remove(self, reason: str, condition: str) -> None:
        """Append a step that marks the rows that meet the condition as removed, unless an earlier rule did so."""
        fault = f"coalesce(fault, CASE WHEN {condition} THEN {len(self.faults)} END)"
        self._steps.append(f"SELECT * REPLACE ({fault} AS fault) FROM before")
        self.faults.append(reason)

    def _per_person(self, aggregate: str, value: str) -> str:
        """Return SQL that aggregates a value over all the rows of each person."""
        return f"{aggregate}({value}) OVER (PARTITION BY person)" if self._evidence.has_spells else f"({value})"

    def _time(self, name: str) -> str:
        """Add a column of times to the input under an internal name, and return the SQL that reads it."""
        alias = f"time{self._evidence.frame.get_column_index(name)}"
        column = dates_or_numbers(self._evidence.frame[name], name)
        if not self._evidence.dated:
            self._columns[alias] = pl.Series(as_numbers(column), nan_to_null=True)
            return alias
        self._columns[alias] = column.to_physical()
        if not (self._columns[alias] >= NO_END).any():
            return f"{alias}::DOUBLE"
        return f"(CASE WHEN {alias} >= {NO_END} THEN {_INFINITY} ELSE {alias}::DOUBLE END)"

    def _length(self, duration: float | str) -> str:
        """Return SQL for a duration in the cohort's units."""
        return number(in_units(duration, dated=self._evidence.dated, key="A duration"))
