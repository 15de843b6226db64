"""Compute exposures and other values at given times, by the definitions in docs/exposures.md."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from nestedcc.auditing.database import EARLIER_ROWS, Database, number
from nestedcc.auditing.eligibility import TimeRules
from nestedcc.auditing.evidence import Evidence
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.study.durations import DAYS_IN_A_YEAR, in_units, unit_length
from nestedcc.study.index_values import INDEX_AGE, INDEX_DATE
from nestedcc.study.records import Exposure

_MAX_PAIRS_PER_ROW = 30
_LARGEST_DECIMAL = 1e19
_MEAN = "CASE WHEN count(*) = 1 THEN min(value) ELSE to_digits(favg(value), 0e0, 14) END"
_STATUS = pl.Series(["never", "past", "recent", "current"])
_STATUS_ENDS = ("closes", "recent", "current")
_INTERVAL_ENDS = ("closes", "ends", "expires")
# The length of the part of a period that is inside the window, which is `span` long.
_INSIDE = "least(time_between(opens, least(t, ends)), span, time_between(t, expires))"
_SHARE_INSIDE = (
    "CASE WHEN ends > opens THEN least(least(t, ends) - opens, span, expires - t) / (ends - opens) ELSE 1 END"
)


class _Measure(NamedTuple):
    """A _Measure says how the audit computes one exposure measure. A measure without an entry raises KeyError.

    Attributes:
        by_pairs: SQL for the value in the query of `_by_pairs`.
        by_running_totals: SQL for the value in the query of `_by_running_totals`, which is faster for people with
            many records. Without it, `by_pairs` is always used.
        default: The value when no record counts.
        ends: The columns of `Values._spans` that hold the times at which a record's effect ends or changes.
        merges_records: Whether overlapping records form one period, within which the value does not change.
        until: The column of `Values._spans` after which a record no longer counts.
        of_episodes: Whether the records are first merged into unbroken periods of covered time.
    """

    by_pairs: str
    by_running_totals: str | None = None
    default: int | None = 0
    ends: tuple[str, ...] = ("closes",)
    merges_records: bool = False
    until: str = "closes"
    of_episodes: bool = False


def _of_episodes(by_pairs: str, default: int | None = 0) -> _Measure:
    return _Measure(by_pairs, default=default, ends=_INTERVAL_ENDS, until="expires", of_episodes=True)


_MEASURES = {
    "any": _Measure("1", "1", merges_records=True),
    "count": _Measure("count(*)", "(sum(n_closes) OVER so_far)::BIGINT"),
    "sum": _Measure("to_digits(fsum(value), 0e0, 14)", "to_digits((sum(amount) OVER so_far)::DOUBLE, 0e0, 14)"),
    "last": _Measure(_MEAN, "last_value(mean IGNORE NULLS) OVER so_far", default=None),
    "status": _Measure(
        "max(CASE WHEN t <= current THEN 3 WHEN t <= recent THEN 2 ELSE 1 END)",
        " + ".join(f"(sum(n_{end}) OVER so_far > 0)::INTEGER" for end in _STATUS_ENDS),
        ends=_STATUS_ENDS,
        merges_records=True,
    ),
    # `_measure_of` adds a term for each group.
    "score": _Measure("round(list_sum([{terms}]), 12)"),
    "distinct": _Measure("count(DISTINCT value)"),
    "since_first": _Measure("time_between(min(opens), min(t))", default=None),
    "since_last": _Measure("time_between(max(opens), min(t))", default=None),
    "duration": _of_episodes(f"to_digits(fsum({_INSIDE}), 0e0, 14)"),
    "episode": _of_episodes(f"max(CASE WHEN t <= ends THEN {_INSIDE} ELSE 0 END)"),
    "since_stop": _of_episodes("time_between(least(max(ends), min(t)), min(t))", default=None),
}
_SUM_OVER_INTERVALS = _Measure(
    f"to_digits(fsum(value * {_SHARE_INSIDE}), 0e0, 12)", ends=_INTERVAL_ENDS, until="expires"
)
_LAST_TEXT = _Measure("max(value)", default=None)


def _measure_of(exposure: Exposure, labels: pl.DataFrame | None) -> _Measure:
    """Choose the SQL of an exposure. That of a score is written from its groups."""
    if exposure.measure == "score":
        groups, terms = [] if labels is None else labels.rows(named=True), ["0e0"]
        for k, group in enumerate(groups):
            replacing = [
                f"bool_or(value = {j})" for j, other in enumerate(groups) if group["label"] in other["replaces"]
            ]
            counts = " AND NOT ".join([f"bool_or(value = {k})", *replacing])
            terms.append(f"CASE WHEN {counts} THEN {number(group['weight'])} ELSE 0 END")
        return _Measure(_MEASURES["score"].by_pairs.format(terms=", ".join(terms)))
    if exposure.measure == "sum" and (exposure.days is not None or exposure.default_days is not None):
        return _SUM_OVER_INTERVALS
    return _LAST_TEXT if exposure.measure == "last" and labels is not None else _MEASURES[exposure.measure]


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

    def at(self, moments: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
        """Compute the named values, with one row for each moment.

        A moment is one person at one time. It has a `row` of the cohort, that row's `person`, `zero` and `baseline`,
        and a `time`. For a column of the outcome, it must also say whether it is listed `as_case`.
        """
        evidence, values, rows = self._evidence, {}, moments["row"]
        people = cache(lambda: _People(moments, evidence.people))
        for name in evidence.inputs(names):
            if name in evidence.study.exposures:
                values[name] = self._exposure(moments, people(), name)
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

    def _measure(self, name: str) -> _Measure:
        return _measure_of(self._evidence.study.exposures[name], self._evidence.labels(f"exposures.{name}"))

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
                f"(time - {placed}) / {DAYS_IN_A_YEAR}::DOUBLE" if evidence.dated else f"time_between({placed}, time)"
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
        query = _by_running_totals if is_expensive and fits and measure.by_running_totals else _by_pairs
        result = self._database.frame(query(exposure.measure, measure))
        values = pl.repeat(measure.default, len(moments), dtype=result["value"].dtype, eager=True)
        values.scatter(result["position"], result["value"])
        if exposure.unit is not None:
            values = pl.Series(values.to_numpy() / unit_length(exposure.unit, dated=True, key=""), nan_to_null=True)
        if measure is _LAST_TEXT and labels is not None:
            values = labels["label"].gather(values.cast(pl.UInt32))
        return (_STATUS.gather(values) if exposure.measure == "status" else values).alias(name)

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
        lengths, supply = {"opens": lag, "closes": window}, "delay + length"
        if exposure.measure == "status":
            lengths["current"] = f"{supply} + ({grace} + {lag})"
            lengths["recent"] = f"{lengths['current']} + {recent}"
        if measure is _SUM_OVER_INTERVALS:
            lengths = {end: f"delay + {length}" for end, length in lengths.items()}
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
        supplies = _carried(supplies) if exposure.overlap == "carry" else f"SELECT *, 0e0 AS delay FROM ({supplies})"
        query = f"SELECT person, value, {placed} FROM (SELECT *, {ends} FROM ({supplies}))"
        query = _as_episodes(query) if measure.of_episodes else query
        span = f", {window} - {lag} AS span" * (measure.until == "expires")
        return database.materialize(table, f"SELECT *{span} FROM ({query})")


def _carried(supplies: str) -> str:
    """Add to a query how long each supply is delayed, because the earlier ones are used up first.

    A supply starts when everything since some earlier record has been used without a break, whichever is latest.
    """
    earlier = f"PARTITION BY person ORDER BY time, length, value {EARLIER_ROWS}"
    return f"""
        SELECT *, max(time - used) OVER (PARTITION BY person ORDER BY time, used) - (time - used) AS delay
        FROM (SELECT *, coalesce(sum(length) OVER ({earlier}), 0) AS used FROM ({supplies}))"""


def _as_episodes(spans: str) -> str:
    """Merge the periods of a query that overlap or touch."""
    return f"""
        SELECT person, min(opens) AS opens, min(closes) AS closes, max(ends) AS ends, max(expires) AS expires FROM (
            SELECT *, count(*) FILTER (coalesce(opens > reached, true)) OVER (PARTITION BY person ORDER BY opens) AS k
            FROM (
                SELECT *, max(ends) OVER (PARTITION BY person ORDER BY opens {EARLIER_ROWS}) AS reached FROM ({spans})
            )
        ) GROUP BY person, k"""


def _by_pairs(name: str, measure: _Measure) -> str:
    """Return a query that follows the definition directly, by joining each moment with its person's records.

    The result omits the moments at which no record counts.
    """
    counting = f"FROM spans JOIN moments USING (person) WHERE opens < t AND t <= {measure.until}"
    if name == "last":
        counting += " QUALIFY opens = max(opens) OVER (PARTITION BY position)"
    return f"SELECT position, {measure.by_pairs} AS value FROM ({counting}) GROUP BY position"


def _by_running_totals(name: str, measure: _Measure) -> str:
    """Return a query with the same result as `_by_pairs`, for data with too many pairs of a moment and a record."""
    ends, value = measure.ends, measure.by_running_totals
    # Decimals are exact, so adding and later subtracting an amount leaves no rounding error.
    amount = "value::DECIMAL(38, 18)" if name == "sum" else "0"
    events = ["SELECT person, t, position FROM moments"]
    increments = ", ".join(f"1 AS n_{end}" for end in ends)
    events += [f"SELECT person, opens AS t, {amount} AS amount, {increments} FROM spans"]
    events += [f"SELECT person, closes AS t, -{amount} AS amount, -1 AS n_closes FROM spans"]
    events += [f"SELECT person, least(closes, {end}) AS t, -1 AS n_{end} FROM spans" for end in ends[1:]]
    if name == "last":
        events += [f"SELECT person, opens AS t, {_MEAN} AS mean FROM spans GROUP BY person, opens"]
    return f"""
        SELECT position, {value} AS value FROM ({" UNION ALL BY NAME ".join(events)})
        WINDOW so_far AS (PARTITION BY person ORDER BY t, position NULLS LAST ROWS UNBOUNDED PRECEDING)
        QUALIFY position IS NOT NULL AND sum(n_closes) OVER so_far > 0"""
