"""Values at a time, by the definitions in docs/exposures.md."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from nestedcc.auditing.database import Database, number
from nestedcc.auditing.evidence import Evidence
from nestedcc.study.durations import in_units

_MOST_PAIRS_A_ROW = 30
_LARGEST_DECIMAL = 1e19
_MEAN = "CASE WHEN count(*) = 1 THEN min(value) ELSE to_digits(favg(value), 0e0, 14) END"
_STATUS = pl.Series(["never", "past", "recent", "current"])


class Values:
    """`on_scale` gives the SQL that puts a calendar time on the study's scale."""

    def __init__(self, database: Database, evidence: Evidence, on_scale: Callable[[str], str]) -> None:
        self._database, self._evidence, self._on_scale = database, evidence, on_scale

    def at(self, moments: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
        """A row for each moment, which has a `row` of the cohort, its `person`, `zero` and `baseline`, and a `time`."""
        evidence, values, rows = self._evidence, {}, moments["row"]
        for name in evidence.inputs(names):
            if name in evidence.study.exposures:
                values[name] = self._exposure(moments, name)
            elif name in evidence.derived:
                expression = evidence.derived[name]
                inputs = [values[column] for column in expression.columns] or [rows]
                values[name] = expression.evaluate(pl.DataFrame(inputs)).alias(name)
            else:
                values[name] = evidence.frame[name].gather(rows)
        return pl.DataFrame([values[name] for name in dict.fromkeys(names)])

    def changes(self, spells: pl.DataFrame, name: str) -> list[str]:
        """Queries for the `person` and `time` of every change in an exposure, and of some times without one."""
        exposure = self._evidence.study.exposures[name]
        spans = f"spans{list(self._evidence.study.exposures).index(name)}"
        self._spans(name, spells, spans)
        if exposure.measure not in ("any", "status"):
            return [f"SELECT person, unnest([opens, closes]) AS time FROM {spans}"]
        queries = []
        for end in ("closes", "recent", "current") if exposure.measure == "status" else ("closes",):
            # Only where one stretch of use ends and the next begins, or years of refills would each be a cut.
            earlier = "OVER (PARTITION BY person ORDER BY opens ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)"
            queries += [
                f"""SELECT person, unnest([opens, reached]) AS time
                    FROM (SELECT *, max(least(closes, {end})) {earlier} AS reached FROM {spans})
                    WHERE reached IS NULL OR reached < opens""",
                f"SELECT person, max(least(closes, {end})) AS time FROM {spans} GROUP BY person",
            ]
        return queries

    def _exposure(self, moments: pl.DataFrame, name: str) -> pl.Series:
        exposure = self._evidence.study.exposures[name]
        time = "time" if exposure.at == "index" else "baseline"
        self._database.show("moments", moments.select("person", t=time).with_row_index("position"))
        spans = self._spans(name, moments)
        each = [np.bincount(frame["person"].to_numpy(), minlength=self._evidence.people) for frame in (moments, spans)]
        is_dear = int(each[0] @ each[1]) > _MOST_PAIRS_A_ROW * (len(moments) + len(spans))
        fits = exposure.measure != "sum" or spans["value"].abs().sum() < _LARGEST_DECIMAL
        found = self._database.frame((_by_running_totals if is_dear and fits else _by_pairs)(exposure.measure))
        without = None if exposure.measure == "last" else 0
        values = pl.repeat(without, len(moments), dtype=found["value"].dtype, eager=True)
        values.scatter(found["position"], found["value"])
        return (_STATUS.gather(values) if exposure.measure == "status" else values).alias(name)

    def _spans(self, name: str, of: pl.DataFrame, table: str = "spans") -> pl.DataFrame:
        """A table of these people's records: when each `opens` and `closes`, or ends as `current` or `recent`."""
        database, evidence, exposure = self._database, self._evidence, self._evidence.study.exposures[name]
        lag, window, default_days, grace, recent = (
            number(in_units(getattr(exposure, key) or 0, dated=evidence.dated, key=key))
            for key in ("lag", "window", "default_days", "grace", "recent")
        )
        lengths = {"opens": lag, "closes": number(np.inf) if exposure.window is None else window}
        if exposure.measure == "status":
            lengths["current"] = f"coalesce(value, {default_days}) + ({grace} + {lag})"
            lengths["recent"] = f"{lengths['current']} + {recent}"
        zero, records = np.full(evidence.people, np.nan), evidence.records(f"exposures.{name}")
        zero[of["person"].to_numpy()] = of["zero"].to_numpy()
        records = records.with_columns(zero=zero.take(records["person"].to_numpy()))
        database.show("records", records.filter(pl.col("zero").is_not_nan()))
        place = self._on_scale if exposure.at == "index" else database.rounded
        ends = ", ".join(f"{database.after('time', length)} AS {end}" for end, length in lengths.items())
        placed = ", ".join(f"{place(end)} AS {end}" for end in lengths)
        return database.keep(table, f"SELECT person, value, {placed} FROM (SELECT *, {ends} FROM records)")


def _by_pairs(measure: str) -> str:
    """The definition itself. Moments at which no record counts are left out."""
    counting = "FROM spans JOIN moments USING (person) WHERE opens < t AND t <= closes"
    if measure == "last":
        counting += " QUALIFY opens = max(opens) OVER (PARTITION BY position)"
    value = {
        "any": "1",
        "count": "count(*)",
        "sum": "to_digits(fsum(value), 0e0, 14)",
        "last": _MEAN,
        "status": "max(CASE WHEN t <= current THEN 3 WHEN t <= recent THEN 2 ELSE 1 END)",
    }[measure]
    return f"SELECT position, {value} AS value FROM ({counting}) GROUP BY position"


def _by_running_totals(measure: str) -> str:
    """The same, for people with so many records and moments that their pairs would be too many."""
    ends = ("closes", "recent", "current") if measure == "status" else ("closes",)
    # Decimals, so that what is taken off again leaves nothing behind.
    amount = "value::DECIMAL(38, 18)" if measure == "sum" else "0"
    events = ["SELECT person, t, position FROM moments"]
    events += [
        f"SELECT person, opens AS t, {amount} AS amount, {', '.join(f'1 AS n_{end}' for end in ends)} FROM spans"
    ]
    events += [f"SELECT person, closes AS t, -{amount} AS amount, -1 AS n_closes FROM spans"]
    events += [f"SELECT person, least(closes, {end}) AS t, -1 AS n_{end} FROM spans" for end in ends[1:]]
    if measure == "last":
        events += [f"SELECT person, opens AS t, {_MEAN} AS mean FROM spans GROUP BY person, opens"]
    value = {
        "any": "1",
        "count": "(sum(n_closes) OVER so_far)::BIGINT",
        "sum": "to_digits((sum(amount) OVER so_far)::DOUBLE, 0e0, 14)",
        "last": "last_value(mean IGNORE NULLS) OVER so_far",
        "status": " + ".join(f"(sum(n_{end}) OVER so_far > 0)::INTEGER" for end in ends),
    }[measure]
    return f"""
        SELECT position, {value} AS value FROM ({" UNION ALL BY NAME ".join(events)})
        WINDOW so_far AS (PARTITION BY person ORDER BY t, position NULLS LAST ROWS UNBOUNDED PRECEDING)
        QUALIFY position IS NOT NULL AND sum(n_closes) OVER so_far > 0"""
