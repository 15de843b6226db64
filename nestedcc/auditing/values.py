"""Compute exposures and other values at given times, by the definitions in docs/exposures.md."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import polars as pl

from nestedcc.auditing.database import EARLIER_ROWS, Database, number
from nestedcc.auditing.eligibility import TimeRules
from nestedcc.auditing.evidence import Evidence
from nestedcc.auditing.measures import (
    LAST_TEXT,
    STATUS_LEVELS,
    SUM_OVER_INTERVALS,
    AuditedMeasure,
    as_episodes,
    audited_measure,
    pairs_query,
    running_totals_query,
    with_delays,
)
from nestedcc.core.reuse import Signature, reused
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.study.built_in_names import INDEX_AGE, INDEX_DATE
from nestedcc.study.durations import DAYS_IN_A_YEAR, in_units, unit_length

_MAX_PAIRS_PER_ROW = 30
_LARGEST_DECIMAL = 1e19


class _People:
    """The people in a frame of moments or spells. Each array has an entry for every person of the cohort."""

    def __init__(self, frame: pl.DataFrame, count: int) -> None:
        self.rows = np.bincount(person := frame["person"].to_numpy(), minlength=count)
        self.zero, self.has_rows = np.zeros(count), self.rows > 0
        self.zero[person] = frame["zero"].to_numpy()


class Values:
    """Values computes exposures, derived variables and columns of the cohort at any time.

    `rules` says how to convert a calendar time to the study's time scale, and has the records of the outcome.
    """

    def __init__(self, database: Database, evidence: Evidence, rules: TimeRules) -> None:
        self._database, self._evidence, self._rules, self._on_scale = database, evidence, rules, rules.on_scale

    def at(self, moments: pl.DataFrame, names: Sequence[str], signature: Signature | None = None) -> pl.DataFrame:
        """Compute the named values, with one row for each moment.

        A moment is one person at one time. It has a `row` of the cohort, that row's `person`, `zero` and `baseline`,
        and a `time`. For a column of the outcome, it must also say whether it is listed `as_case`. With a
        `signature`, two equally long lists of moments must be the same.
        """
        evidence, values, rows = self._evidence, {}, moments["row"]
        people = cache(lambda: _People(moments, evidence.people))

        def exposure(name: str) -> pl.Series:
            return self._exposure(moments, people(), name)

        for name in evidence.inputs(names):
            if name in evidence.study.exposures:
                key = signature and ("audited exposure", signature(name), len(moments))
                values[name] = reused(key, partial(exposure, name))
            elif name in evidence.built_in:
                values[name] = self._built_in(moments, name)
            elif self._rules.outcomes and evidence.study.outcome and name in evidence.study.outcome.columns:
                values[name] = self._rules.outcomes.values(moments, name)
            elif name in evidence.derived:
                expression = evidence.derived[name]
                inputs = [values[column] for column in expression.columns] or [rows]
                values[name] = expression.evaluate(pl.DataFrame(inputs)).alias(name)
            else:
                values[name] = evidence.frame[name].gather(rows)
        return pl.DataFrame([values[name] for name in dict.fromkeys(names)])

    def changes(self, spells: pl.DataFrame, name: str) -> list[str]:
        """Return queries for the `person` and `time` of every change in an exposure, or in its rate of change.

        Some times may have no change.
        """
        measure = self._measure(name)
        spans = f"spans{list(self._evidence.study.exposures).index(name)}"
        self._spans(name, _People(spells, self._evidence.people), spans)
        if not measure.merges_records:
            return [f"SELECT person, unnest([opens, {', '.join(measure.ends)}]) AS time FROM {spans}"]
        queries = []
        for end in measure.ends:
            # Split only where a period of continuous use begins or ends. Otherwise, every refill would split a spell.
            earlier = f"OVER (PARTITION BY person ORDER BY opens {EARLIER_ROWS})"
            queries += [
                f"""SELECT person, unnest([opens, reached]) AS time
                    FROM (SELECT *, max(least(closes, {end})) {earlier} AS reached FROM {spans})
                    WHERE reached IS NULL OR reached < opens""",
                f"SELECT person, max(least(closes, {end})) AS time FROM {spans} GROUP BY person",
            ]
        return queries

    def _measure(self, name: str) -> AuditedMeasure:
        return audited_measure(self._evidence.study.exposures[name], self._evidence.labels(f"exposures.{name}"))

    def _built_in(self, moments: pl.DataFrame, name: str) -> pl.Series:
        """Compute the index date, or the age or the time in follow-up on that date, for each moment."""
        evidence, origin = self._evidence, moments["baseline"]
        if name == INDEX_AGE:
            births = dates_or_numbers(evidence.frame[evidence.follow_up.birth or ""].gather(moments["row"]), "birth")
            origin = pl.Series(as_numbers(births), nan_to_null=True)
        self._database.register("moments", moments.select("time", "zero", origin=origin).with_row_index("position"))
        placed = self._on_scale("origin")
        if name == INDEX_DATE:
            value = self._rules.in_calendar_time("time")
        else:
            value = (
                f"(time - {placed}) / {DAYS_IN_A_YEAR}::DOUBLE"
                if evidence.dated
                else f"time_between({placed}, time, false)"
            )
        result = self._database.frame(f"SELECT position, {value} AS value FROM moments")
        values = result["value"] if result["position"].is_sorted() else result.sort("position")["value"]
        return (values.cast(pl.Int32).cast(pl.Date) if name == INDEX_DATE and evidence.dated else values).alias(name)

    def _exposure(self, moments: pl.DataFrame, people: _People, name: str) -> pl.Series:
        """Compute one exposure at each moment, using running totals if a join with the records is too expensive."""
        exposure = self._evidence.study.exposures[name]
        time = "time" if exposure.at == "index" else "baseline"
        spans, has_span = self._spans(name, people), np.zeros(self._evidence.people, np.bool_)
        has_span[spans["person"].to_numpy()] = True
        # Most exposures are rare. A moment of someone without a record would only make the join larger.
        rows = np.flatnonzero(has_span.take(moments["person"].to_numpy()))
        columns = {"position": rows, "person": moments["person"].gather(rows), "t": moments[time].gather(rows)}
        self._database.register("moments", pl.DataFrame(columns))
        is_expensive = int(people.rows.take(spans["person"].to_numpy()).sum()) > _MAX_PAIRS_PER_ROW * (
            len(moments) + len(spans)
        )
        fits = exposure.measure != "sum" or spans["value"].abs().sum() < _LARGEST_DECIMAL
        measure, labels = self._measure(name), self._evidence.labels(f"exposures.{name}")
        if is_expensive and fits and measure.by_running_totals:
            result = self._database.frame(running_totals_query(exposure.measure, measure))
        else:
            result = self._database.frame(pairs_query(exposure.measure, measure, self._evidence.dated))
        values = pl.repeat(measure.default, len(moments), dtype=result["value"].dtype, eager=True)
        values.scatter(result["position"], result["value"])
        if exposure.unit is not None:
            values = pl.Series(values.to_numpy() / unit_length(exposure.unit, dated=True, key=""), nan_to_null=True)
        if measure is LAST_TEXT and labels is not None:
            values = labels["label"].gather(values.cast(pl.UInt32))
        return (STATUS_LEVELS.gather(values) if exposure.measure == "status" else values).alias(name)

    def _spans(self, name: str, people: _People, table: str = "spans") -> pl.DataFrame:
        """Register and return a table of these people's records, with the period in which each record counts.

        The period runs from `opens` to `closes`. For the status measure, `current` and `recent` give the times at which
        those two states end. If a measure needs the time that a record covers, that `ends` and later `expires`, when
        the last of it leaves the window.
        """
        database, evidence, exposure = self._database, self._evidence, self._evidence.study.exposures[name]
        lag, window, default_days, grace, recent = (
            number(in_units(getattr(exposure, key) or 0, dated=evidence.dated, key=key))
            for key in ("lag", "window", "default_days", "grace", "recent")
        )
        measure, window = self._measure(name), number(np.inf) if exposure.window is None else window
        lengths, delay, supply = {"opens": lag, "closes": window}, "delay", "delay + length"
        if exposure.overlap == "carry" and evidence.dated:
            delay, supply = (f"to_decimals(({days}), 8)" for days in (delay, supply))
        if exposure.measure == "status":
            lengths["current"] = f"{supply} + ({grace} + {lag})"
            lengths["recent"] = f"{lengths['current']} + {recent}"
        if measure is SUM_OVER_INTERVALS:
            lengths = {end: f"{delay} + {length}" for end, length in lengths.items()}
        if measure.until == "expires":
            lengths |= {"ends": f"{supply} + {grace} + {lag}", "expires": f"{supply} + {grace} + {window}"}
        records = evidence.records(f"exposures.{name}")
        records = records.filter(people.has_rows.take(records["person"].to_numpy()))
        database.register(
            "records", records.hstack([pl.Series("zero", people.zero.take(records["person"].to_numpy()))])
        )
        place = self._on_scale if exposure.at == "index" else database.rounded
        ends = ", ".join(f"{database.after('time', length)} AS {end}" for end, length in lengths.items())
        placed = ", ".join(f"{place(end)} AS {end}" for end in lengths)
        supplies = f"SELECT *, coalesce(days, {default_days}) AS length FROM records"
        supplies = with_delays(supplies) if exposure.overlap == "carry" else f"SELECT *, 0e0 AS delay FROM ({supplies})"
        query = f"SELECT person, value, {placed} FROM (SELECT *, {ends} FROM ({supplies}))"
        query = as_episodes(query) if measure.of_episodes else query
        span = f", {window} - {lag} AS span" * (measure.until == "expires")
        return database.materialize(table, f"SELECT *{span} FROM ({query})")
