"""Compute exposures and other values at given times, by the definitions in docs/exposures.md."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from nestedcc.auditing.database import Database, number
from nestedcc.auditing.evidence import Evidence
from nestedcc.study.durations import in_units

_MAX_PAIRS_PER_ROW = 30
_LARGEST_DECIMAL = 1e19
_MEAN = "CASE WHEN count(*) = 1 THEN min(value) ELSE to_digits(favg(value), 0e0, 14) END"
_STATUS = pl.Series(["never", "past", "recent", "current"])
_STATUS_ENDS = ("closes", "recent", "current")


class _Measure(NamedTuple):
    """A _Measure says how the audit computes one exposure measure. A measure without an entry raises KeyError.

    Attributes:
        by_pairs: SQL for the value in the query of `_by_pairs`.
        by_running_totals: SQL for the value in the query of `_by_running_totals`, which is faster for people with
            many records. Without it, `by_pairs` is always used.
        default: The value when no record counts.
        ends: The columns of `Values._spans` that hold the times at which a record's effect ends or changes.
        merges_records: Whether overlapping records form one period, within which the value does not change.
    """

    by_pairs: str
    by_running_totals: str | None = None
    default: int | None = 0
    ends: tuple[str, ...] = ("closes",)
    merges_records: bool = False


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
}


class _People:
    """The people in a frame of moments or spells. Each array has an entry for every person of the cohort."""

    def __init__(self, frame: pl.DataFrame, count: int) -> None:
        self.rows = np.bincount(person := frame["person"].to_numpy(), minlength=count)
        self.zero, self.has_rows = np.zeros(count), self.rows > 0
        self.zero[person] = frame["zero"].to_numpy()


class Values:
    """Values computes exposures, derived variables and columns of the cohort at any time.

    `on_scale` returns the SQL that converts a calendar time to the study's time scale.
    """

    def __init__(self, database: Database, evidence: Evidence, on_scale: Callable[[str], str]) -> None:
        self._database, self._evidence, self._on_scale = database, evidence, on_scale

    def at(self, moments: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
        """Compute the named values, with one row for each moment.

        A moment is one person at one time. It has a `row` of the cohort, that row's `person`, `zero` and `baseline`,
        and a `time`.
        """
        evidence, values, rows = self._evidence, {}, moments["row"]
        people = cache(lambda: _People(moments, evidence.people))
        for name in evidence.inputs(names):
            if name in evidence.study.exposures:
                values[name] = self._exposure(moments, people(), name)
            elif name in evidence.derived:
                expression = evidence.derived[name]
                inputs = [values[column] for column in expression.columns] or [rows]
                values[name] = expression.evaluate(pl.DataFrame(inputs)).alias(name)
            else:
                values[name] = evidence.frame[name].gather(rows)
        return pl.DataFrame([values[name] for name in dict.fromkeys(names)])

    def changes(self, spells: pl.DataFrame, name: str) -> list[str]:
        """Return queries for the `person` and `time` of every change in an exposure. Some times may have no change."""
        measure = _MEASURES[self._evidence.study.exposures[name].measure]
        spans = f"spans{list(self._evidence.study.exposures).index(name)}"
        self._spans(name, _People(spells, self._evidence.people), spans)
        if not measure.merges_records:
            return [f"SELECT person, unnest([opens, closes]) AS time FROM {spans}"]
        queries = []
        for end in measure.ends:
            # Split only where a period of continuous use begins or ends. Otherwise, every refill would split a spell.
            earlier = "OVER (PARTITION BY person ORDER BY opens ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)"
            queries += [
                f"""SELECT person, unnest([opens, reached]) AS time
                    FROM (SELECT *, max(least(closes, {end})) {earlier} AS reached FROM {spans})
                    WHERE reached IS NULL OR reached < opens""",
                f"SELECT person, max(least(closes, {end})) AS time FROM {spans} GROUP BY person",
            ]
        return queries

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
        fits = fits and _MEASURES[exposure.measure].by_running_totals is not None
        result = self._database.frame((_by_running_totals if is_expensive and fits else _by_pairs)(exposure.measure))
        values = pl.repeat(_MEASURES[exposure.measure].default, len(moments), dtype=result["value"].dtype, eager=True)
        values.scatter(result["position"], result["value"])
        return (_STATUS.gather(values) if exposure.measure == "status" else values).alias(name)

    def _spans(self, name: str, people: _People, table: str = "spans") -> pl.DataFrame:
        """Register and return a table of these people's records, with the period in which each record counts.

        The period runs from `opens` to `closes`. For the status measure, `current` and `recent` give the times at which
        those two states end.
        """
        database, evidence, exposure = self._database, self._evidence, self._evidence.study.exposures[name]
        lag, window, default_days, grace, recent = (
            number(in_units(getattr(exposure, key) or 0, dated=evidence.dated, key=key))
            for key in ("lag", "window", "default_days", "grace", "recent")
        )
        lengths = {"opens": lag, "closes": number(np.inf) if exposure.window is None else window}
        if exposure.measure == "status":
            lengths["current"] = f"coalesce(value, {default_days}) + ({grace} + {lag})"
            lengths["recent"] = f"{lengths['current']} + {recent}"
        records = evidence.records(f"exposures.{name}")
        records = records.filter(people.has_rows.take(records["person"].to_numpy()))
        database.register(
            "records", records.hstack([pl.Series("zero", people.zero.take(records["person"].to_numpy()))])
        )
        place = self._on_scale if exposure.at == "index" else database.rounded
        ends = ", ".join(f"{database.after('time', length)} AS {end}" for end, length in lengths.items())
        placed = ", ".join(f"{place(end)} AS {end}" for end in lengths)
        return database.materialize(table, f"SELECT person, value, {placed} FROM (SELECT *, {ends} FROM records)")


def _by_pairs(measure: str) -> str:
    """Return a query that follows the definition directly, by joining each moment with its person's records.

    The result omits the moments at which no record counts.
    """
    counting = "FROM spans JOIN moments USING (person) WHERE opens < t AND t <= closes"
    if measure == "last":
        counting += " QUALIFY opens = max(opens) OVER (PARTITION BY position)"
    return f"SELECT position, {_MEASURES[measure].by_pairs} AS value FROM ({counting}) GROUP BY position"


def _by_running_totals(measure: str) -> str:
    """Return a query with the same result as `_by_pairs`, for data with too many pairs of a moment and a record."""
    ends, value = _MEASURES[measure].ends, _MEASURES[measure].by_running_totals
    # Decimals are exact, so adding and later subtracting an amount leaves no rounding error.
    amount = "value::DECIMAL(38, 18)" if measure == "sum" else "0"
    events = ["SELECT person, t, position FROM moments"]
    increments = ", ".join(f"1 AS n_{end}" for end in ends)
    events += [f"SELECT person, opens AS t, {amount} AS amount, {increments} FROM spans"]
    events += [f"SELECT person, closes AS t, -{amount} AS amount, -1 AS n_closes FROM spans"]
    events += [f"SELECT person, least(closes, {end}) AS t, -1 AS n_{end} FROM spans" for end in ends[1:]]
    if measure == "last":
        events += [f"SELECT person, opens AS t, {_MEAN} AS mean FROM spans GROUP BY person, opens"]
    return f"""
        SELECT position, {value} AS value FROM ({" UNION ALL BY NAME ".join(events)})
        WINDOW so_far AS (PARTITION BY person ORDER BY t, position NULLS LAST ROWS UNBOUNDED PRECEDING)
        QUALIFY position IS NOT NULL AND sum(n_closes) OVER so_far > 0"""
