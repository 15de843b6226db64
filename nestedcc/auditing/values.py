"""Values at a time, by the definitions in docs/exposures.md: each moment is set against all its person's records."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from nestedcc.auditing.database import Database, number
from nestedcc.auditing.evidence import Evidence
from nestedcc.study.durations import in_units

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
        spans = self._spans(name, spells)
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
        counting = f"FROM {self._spans(name, moments)} JOIN moments USING (person) WHERE opens < t AND t <= closes"
        if exposure.measure == "last":
            counting += " QUALIFY opens = max(opens) OVER (PARTITION BY position)"
        measure, without = {
            "any": ("1", 0),
            "count": ("count(*)", 0),
            "sum": ("to_digits(fsum(value), 0e0, 14)", 0.0),
            "last": ("CASE WHEN count(*) = 1 THEN min(value) ELSE to_digits(favg(value), 0e0, 14) END", None),
            "status": ("max(CASE WHEN t <= current THEN 3 WHEN t <= recent THEN 2 ELSE 1 END)", 0),
        }[exposure.measure]
        found = self._database.frame(f"SELECT position, {measure} AS value FROM ({counting}) GROUP BY position")
        values = pl.repeat(without, len(moments), dtype=found["value"].dtype, eager=True)
        values.scatter(found["position"], found["value"])
        return (_STATUS.gather(values) if exposure.measure == "status" else values).alias(name)

    def _spans(self, name: str, of: pl.DataFrame) -> str:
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
        table = f"spans{list(evidence.study.exposures).index(name)}"
        ends = ", ".join(f"{database.after('time', length)} AS {end}" for end, length in lengths.items())
        placed = ", ".join(f"{place(end)} AS {end}" for end in lengths)
        database.keep(table, f"SELECT person, value, {placed} FROM (SELECT *, {ends} FROM records)")
        return table
