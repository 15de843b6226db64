"""Confirm records, and choose each person's outcome among them, by the definitions in docs/records.md."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from nestedcc.auditing.database import Database, number
from nestedcc.auditing.evidence import Evidence
from nestedcc.study.durations import in_units
from nestedcc.study.records import Confirmation, is_same_kind
from nestedcc.study.schema import outcome_keys


def with_confirmed_dates(database: Database, evidence: Evidence) -> Evidence:
    """Replace each of [dates] that needs confirmation by the audit's own result."""
    frame, people = evidence.frame, pl.DataFrame({"person": evidence.person})
    for name, keys in evidence.study.dates.items():
        if keys.confirm is not None and name not in evidence.study.columns:
            records = _confirmed(database, evidence, f"dates.{name}", [f"dates.{name}"], keys.confirm)
            first = records.group_by("person").agg(pl.min("date"))
            dates = people.join(first, "person", how="left", maintain_order="left")["date"]
            frame = frame.with_columns((dates.cast(pl.Int32).cast(pl.Date) if evidence.dated else dates).alias(name))
    return replace(evidence, frame=frame)


class Outcomes:
    """The records that can be the outcome, as the table `outcomes`. Each has its `time`, and the `date` it gives.

    Attributes:
        counts: SQL that tests whether a record counts for a person who enters at `baseline`.
    """

    def __init__(self, database: Database, evidence: Evidence) -> None:
        self._database, outcome = database, evidence.study.outcome
        assert outcome is not None
        self._names, self.counts = list(outcome.columns), "true"
        self._records = _confirmed(database, evidence, "outcome", outcome_keys(evidence.study), outcome.confirm)
        database.register("outcomes", self._records.select("person", "time", "date").with_row_index("record"))
        if outcome.first == "after-entry":
            self.counts = f"{database.rounded('time')} {'>=' if evidence.follow_up.at_risk_on_entry else '>'} baseline"

    def values(self, moments: pl.DataFrame, name: str) -> pl.Series:
        """Return one of the outcome's columns for each moment. It is missing unless the moment is marked `as_case`."""
        self._database.register("cases", moments.filter("as_case").select("person", "baseline").unique())
        first = self._database.frame(f"""
            SELECT record FROM outcomes JOIN cases USING (person) WHERE {self.counts}
            QUALIFY rank() OVER (PARTITION BY person ORDER BY date, time) = 1""")
        columns = [column for k in range(len(self._names)) if (column := f"column{k}") in self._records.columns]
        chosen = self._records[first["record"]].sort("person", *columns, nulls_last=True).unique("person", keep="first")
        wanted = f"column{self._names.index(name)}"
        chosen = chosen.select("person", value=wanted if wanted in columns else pl.lit(None, pl.Float64), as_case=True)
        return moments.join(chosen, ["person", "as_case"], how="left", maintain_order="left")["value"].alias(name)


def _confirmed(
    database: Database, evidence: Evidence, key: str, sources: Sequence[str], confirm: Confirmation | None
) -> pl.DataFrame:
    """Return the records of these selections that have any confirmation they need, with the `date` that each gives."""
    parts = [evidence.records(source).cast({"time": pl.Float64}) for source in sources]
    records = pl.concat(parts, how="diagonal_relaxed")
    if confirm is None:
        return records.with_columns(date="time")
    after, within = (
        number(default if length is None else in_units(length, dated=evidence.dated, key=key))
        for length, default in ((confirm.after, 0), (confirm.within, float("inf")))
    )
    rounded, has_own = database.rounded, confirm.where is not None or not is_same_kind(confirm)
    database.register("unconfirmed", records.select("person", "time").with_row_index("record"))
    confirming = evidence.records(f"{key}.confirm") if has_own else records
    is_needed = pl.col("person").is_in(records["person"].unique().implode())
    database.register("confirming", confirming.select("person", "time").filter(is_needed))
    # Each person's records are scanned from the latest to the earliest. `turn` breaks ties, so that a record cannot
    # confirm itself.
    turn = f"CASE WHEN {is_same_kind(confirm)} AND placed = {rounded('time')} THEN -1 ELSE 1 END"
    found = database.frame(f"""
        SELECT record, {"time" if confirm.dated == "first" else "later"} AS date FROM (
            SELECT *, min(confirmed) OVER (
                PARTITION BY person ORDER BY placed DESC, turn ROWS UNBOUNDED PRECEDING
            ) AS later
            FROM (
                SELECT *, {turn} AS turn FROM (
                    SELECT *, {rounded(database.after("time", after))} AS placed,
                        {database.after("time", within)} AS until
                    FROM unconfirmed
                )
                UNION ALL BY NAME
                SELECT person, time::DOUBLE AS confirmed, {rounded("time::DOUBLE")} AS placed, 0 AS turn FROM confirming
            )
        ) WHERE {rounded("later")} <= {rounded("until")}""")
    return records[found["record"]].with_columns(date=found["date"])
