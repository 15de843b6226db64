"""The rules of time in docs/time.md, as one query over the cohort's rows.

Its result has each row's `start` and `stop` on the scale, `on_entry` and `is_case`; and as `fault`, the first
rule that removes the row: an index into `Rules.faults`, or NULL.
"""

import numpy as np
import polars as pl

from nestedcc.auditing.database import NO_END, Database, number
from nestedcc.auditing.evidence import Evidence
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.study.durations import in_units

_NEVER = number(np.inf)


class Rules:
    """The columns of `matching` are passed through. One of them may mark the `unmatchable` rows."""

    def __init__(self, database: Database, evidence: Evidence, matching: pl.DataFrame) -> None:
        self._database, self._evidence, self._keys = database, evidence, evidence.follow_up
        self._columns = {
            "row": pl.int_range(evidence.frame.height, dtype=pl.Int32, eager=True),
            "person": pl.Series(evidence.person),
        }
        self._steps = ["SELECT * FROM given"]
        self._size = 0.0
        self.faults: list[str] = []
        self.has_zero = self._keys.time_scale != "calendar"

        self._columns |= matching.to_dict()
        self._read_periods()
        self._start_follow_up()
        censors = self._exclude()
        self._place_on_scale()
        self._find_outcome()
        self._follow(censors)

    @property
    def query(self) -> str:
        steps = (
            f"step{k} AS ({step.replace('FROM before', f'FROM step{k - 1}')})" for k, step in enumerate(self._steps)
        )
        return f"WITH {', '.join(steps)} SELECT * FROM step{len(self._steps) - 1}"

    def release(self) -> None:
        """Free the rows, once the query will not be run again."""
        self._columns.clear()
        self._database.show("given", pl.DataFrame({"row": [0]}))

    def on_scale(self, time: str) -> str:
        """SQL for a calendar time, beside its person's `zero`."""
        return self._database.rounded(f"{time} - zero" if self.has_zero else time, self._size)

    def _read_periods(self) -> None:
        keys, evidence = self._keys, self._evidence
        self._entries = [self._time(name) for name in keys.entry] or [
            number(keys.start if evidence.dated and keys.start else 0)
        ]
        exits = [self._time(name) for name in keys.exit]
        observed = (
            self._time(keys.observed_from) if keys.observed_from and keys.washout is not None else self._entries[0]
        )
        zero = keys.birth if keys.time_scale == "age" else keys.origin
        entry = f"greatest({', '.join(self._entries)})"
        values = {
            "entry": entry,
            "exit": f"least({', '.join([*exits, _NEVER])})",
            "observed": observed,
            "no_entry": " OR ".join(f"{time} IS NULL" for time in dict.fromkeys([*self._entries, observed])),
            "own_zero": "0e0" if not self.has_zero else self._time(zero) if zero else entry,
            "recorded": self._time(keys.event_date) if keys.event_date else f"CASE WHEN event THEN {exits[0]} END",
            "fault": "NULL::INTEGER",
        }
        self._columns |= {f"excluded{k}": pl.Series(rows) for k, rows in evidence.excluded.items()}
        if evidence.event is not None:
            self._columns["event"] = evidence.event
        self._database.show("given", pl.DataFrame(self._columns))
        self._add(**values)

    def _start_follow_up(self) -> None:
        """`earliest` is each row's start in calendar time, and `baseline` its person's entry."""
        keys, rounded = self._keys, self._database.rounded
        stays = " AND ".join(["NOT no_entry", *(f"NOT excluded{k}" for k in self._evidence.excluded)])
        # One whom the conditions remove altogether has an entry too, so that the first rule that applies is named.
        self._add(counts=f"NOT no_entry AND ({stays} OR NOT {self._of_person('bool_or', stays)})")
        self._limits = ["entry", *([number(keys.start)] if keys.start is not None else [])]
        if keys.washout is not None:
            self._observe()
            self._limits.append(f"clock + {self._length(keys.washout)}")
        self._ends = ["exit", *([number(keys.end)] if keys.end is not None else [])]
        self._add(earliest=f"greatest({', '.join(map(rounded, self._limits))})")
        has_time = f"earliest {'<=' if keys.at_risk_on_entry else '<'} least({', '.join(map(rounded, self._ends))})"
        firsts = (
            self._of_person("min", f"CASE WHEN counts AND {rows} THEN earliest END") for rows in (has_time, "true")
        )
        self._add(baseline=f"coalesce({', '.join(firsts)})")

    def _observe(self) -> None:
        """`clock` is when a row's washout began: afresh after a gap, and otherwise with the spell before."""
        if not self._evidence.has_spells:
            return self._add(clock="observed")
        entry, exit = self._database.rounded("entry"), self._database.rounded("exit")
        order = f"PARTITION BY person, counts ORDER BY least({entry}, {exit}), {exit}, row"
        changed = [f"CASE WHEN {time} <> lag({time}) OVER ({order}) THEN {time} END" for time in self._entries]
        began = f"greatest({', '.join(changed)}, -{_NEVER})"
        self._add(began=f"CASE WHEN observed <> lag(observed) OVER ({order}) THEN observed ELSE {began} END")
        self._add(abuts=f"coalesce({self._database.rounded('began')} <= lag({exit}) OVER ({order}), false)")
        afresh = "CASE WHEN NOT abuts THEN greatest(began, observed) END"
        return self._add(clock=f"last_value({afresh} IGNORE NULLS) OVER ({order} ROWS UNBOUNDED PRECEDING)")

    def _exclude(self) -> list[tuple[int, str]]:
        """Gives the rules that end follow-up, whose times are the columns `later1`, `later2` and so on."""
        database, censors = self._database, []
        for k, rule in enumerate(self._evidence.study.exclude, 1):
            if rule.table is not None:
                database.show(f"excluding{k}", self._evidence.records(f"exclude[{k}]"))
                time = database.rounded("time::DOUBLE")
                excludes = f"{time} {'<=' if rule.on_entry else '<'} baseline"
                if rule.window is not None:
                    excludes += (
                        f" AND baseline <= {database.rounded(database.after('time', self._length(rule.window)))}"
                    )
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
        self._add(zero=self._of_person("min", "CASE WHEN fault IS NULL THEN own_zero END") if self.has_zero else "0e0")
        if self.has_zero:
            self._remove(
                "Empty birth" if self._keys.time_scale == "age" else "Empty origin",
                "NOT coalesce(isfinite(zero), false)",
            )
            if not self._evidence.dated:
                people = f"SELECT DISTINCT person, zero FROM ({self.query}) WHERE fault IS NULL"
                self._size = self._database.row(f"SELECT median(abs(zero)) FROM ({people})")[0] or 0.0
        self._add(
            start=f"greatest({', '.join(map(self.on_scale, self._limits))})",
            leaves=f"least({', '.join(map(self.on_scale, self._ends))})",
        )

    def _find_outcome(self) -> None:
        keys, first = self._keys, self._of_person("min", "recorded")
        if keys.event is not None and self._evidence.has_spells:
            # An event in a row that is left out has happened too, unless its time cannot be trusted.
            given = not {*keys.entry, *keys.exit} & set(self._evidence.study.dates)
            backward = (
                "exit < entry AND NOT no_entry"
                if given and (len(keys.entry) or not self._evidence.dated) == 1
                else "false"
            )
            self._add(
                stray=self._of_person("min", f"CASE WHEN fault IS NOT NULL AND NOT ({backward}) THEN recorded END")
            )
            covered = self._of_person("bool_or", "fault IS NULL AND entry < stray AND stray <= exit")
            kept = self._of_person("min", "CASE WHEN fault IS NULL THEN recorded END")
            first = f"least({kept}, CASE WHEN NOT {covered} THEN stray END)"
        self._add(first_outcome=f"coalesce({first}, {_NEVER})")
        self._add(outcome=self.on_scale("first_outcome"))

    def _follow(self, censors: list[tuple[int, str]]) -> None:
        if "event" in self._columns and self._columns["event"].has_nulls():
            self._remove("Empty event", "event IS NULL")
        if "unmatchable" in self._columns:
            self._remove("Empty matching value", "unmatchable")
        on_entry = str(self._keys.at_risk_on_entry)
        if self._keys.at_risk_on_entry and self._evidence.has_spells:
            # Where two spells abut, the earlier is in force.
            order = "PARTITION BY person, fault IS NULL AND start <= leaves ORDER BY start, leaves"
            on_entry = f"start IS DISTINCT FROM lag(leaves) OVER ({order})"
        self._add(on_entry=on_entry)

        def before_start(time: str) -> str:
            return f"({time} < start OR {time} = start AND NOT on_entry)"

        self._remove("No time at risk", before_start("leaves"))
        if self._evidence.has_spells:
            self._add(reached=self._of_person("bool_or", f"fault IS NULL AND NOT {before_start('outcome')}"))
            self._remove("Outcome before first at risk", "NOT reached")
        self._remove(
            "Spells after the first outcome" if self._evidence.has_spells else "Outcome before first at risk",
            before_start("outcome"),
        )
        ends = ["leaves"]
        for k, reason in censors:
            ends.append(self.on_scale(f"later{k}"))
            self._remove(f"Follow-up ended by: {reason}", before_start(ends[-1]))
        self._add(
            stop=f"least(outcome, {', '.join(ends)})",
            is_case=f"isfinite(outcome) AND outcome <= least({', '.join(ends)})",
        )

    def _add(self, **columns: str) -> None:
        self._steps.append(f"SELECT *, {', '.join(f'{sql} AS {name}' for name, sql in columns.items())} FROM before")

    def _remove(self, reason: str, condition: str) -> None:
        fault = f"coalesce(fault, CASE WHEN {condition} THEN {len(self.faults)} END)"
        self._steps.append(f"SELECT * REPLACE ({fault} AS fault) FROM before")
        self.faults.append(reason)

    def _of_person(self, aggregate: str, value: str) -> str:
        return f"{aggregate}({value}) OVER (PARTITION BY person)" if self._evidence.has_spells else f"({value})"

    def _time(self, name: str) -> str:
        """SQL for a column of times, under a name of the audit's own."""
        own = f"time{self._evidence.frame.get_column_index(name)}"
        column = dates_or_numbers(self._evidence.frame[name], name)
        if not self._evidence.dated:
            self._columns[own] = pl.Series(as_numbers(column), nan_to_null=True)
            return own
        self._columns[own] = column.to_physical()
        if not (self._columns[own] >= NO_END).any():
            return f"{own}::DOUBLE"
        return f"(CASE WHEN {own} >= {NO_END} THEN {_NEVER} ELSE {own}::DOUBLE END)"

    def _length(self, duration: float | str) -> str:
        return number(in_units(duration, dated=self._evidence.dated, key="A duration"))
