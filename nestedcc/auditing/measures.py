"""Write the SQL of each exposure measure, by the definitions in docs/exposures.md."""

from typing import NamedTuple

import polars as pl

from nestedcc.auditing.database import EARLIER_ROWS, number
from nestedcc.study.exposure_keys import Exposure

_MEAN = "CASE WHEN count(*) = 1 THEN min(value) ELSE to_digits(favg(value), 0e0, 14) END"
STATUS_LEVELS = pl.Series(["never", "past", "recent", "current"])
_STATUS_ENDS = ("closes", "recent", "current")
_INTERVAL_ENDS = ("closes", "ends", "expires")
# The length of the part of a period that is inside the window, which is `span` long.
_INSIDE = "least(time_between(opens, least(t, ends), $dated), span, time_between(t, expires, $dated))"
_SHARE_INSIDE = (
    "CASE WHEN ends > opens THEN least(least(t, ends) - opens, span, expires - t) / (ends - opens) ELSE 1 END"
)


class AuditedMeasure(NamedTuple):
    """An AuditedMeasure says how the audit computes one exposure measure. A measure without an entry raises KeyError.

    Attributes:
        by_pairs: SQL for the value in the query of `pairs_query`, which fills in $dated.
        by_running_totals: SQL for the value in the query of `running_totals_query`, which is faster for people with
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


def _of_episodes(by_pairs: str, default: int | None = 0) -> AuditedMeasure:
    return AuditedMeasure(by_pairs, default=default, ends=_INTERVAL_ENDS, until="expires", of_episodes=True)


_MEASURES = {
    "any": AuditedMeasure("1", "1", merges_records=True),
    "count": AuditedMeasure("count(*)", "(sum(n_closes) OVER so_far)::BIGINT"),
    "sum": AuditedMeasure("to_digits(fsum(value), 0e0, 14)", "to_digits((sum(amount) OVER so_far)::DOUBLE, 0e0, 14)"),
    "last": AuditedMeasure(_MEAN, "last_value(mean IGNORE NULLS) OVER so_far", default=None),
    "status": AuditedMeasure(
        "max(CASE WHEN t <= current THEN 3 WHEN t <= recent THEN 2 ELSE 1 END)",
        " + ".join(f"(sum(n_{end}) OVER so_far > 0)::INTEGER" for end in _STATUS_ENDS),
        ends=_STATUS_ENDS,
        merges_records=True,
    ),
    # `audited_measure` adds a term for each group.
    "score": AuditedMeasure("round(list_sum([{terms}]), 12)"),
    "distinct": AuditedMeasure("count(DISTINCT value)"),
    "since_first": AuditedMeasure("time_between(min(opens), min(t), $dated)", default=None),
    "since_last": AuditedMeasure("time_between(max(opens), min(t), $dated)", default=None),
    "duration": _of_episodes(f"to_digits(fsum({_INSIDE}), 0e0, 14)"),
    "episode": _of_episodes(f"max(CASE WHEN t <= ends THEN {_INSIDE} ELSE 0 END)"),
    "since_stop": _of_episodes("time_between(least(max(ends), min(t)), min(t), $dated)", default=None),
}
SUM_OVER_INTERVALS = AuditedMeasure(
    f"to_digits(fsum(value * {_SHARE_INSIDE}), 0e0, 12)", ends=_INTERVAL_ENDS, until="expires"
)
LAST_TEXT = AuditedMeasure("max(value)", default=None)


def audited_measure(exposure: Exposure, labels: pl.DataFrame | None) -> AuditedMeasure:
    """Choose the SQL of an exposure. That of a score is written from its groups."""
    if exposure.measure == "score":
        groups, terms = [] if labels is None else labels.rows(named=True), ["0e0"]
        for k, group in enumerate(groups):
            replacing = [
                f"bool_or(value = {j})" for j, other in enumerate(groups) if group["label"] in other["replaces"]
            ]
            counts = " AND NOT ".join([f"bool_or(value = {k})", *replacing])
            terms.append(f"CASE WHEN {counts} THEN {number(group['weight'])} ELSE 0 END")
        return AuditedMeasure(_MEASURES["score"].by_pairs.format(terms=", ".join(terms)))
    if exposure.measure == "sum" and (exposure.days is not None or exposure.default_days is not None):
        return SUM_OVER_INTERVALS
    return LAST_TEXT if exposure.measure == "last" and labels is not None else _MEASURES[exposure.measure]


def with_delays(supplies: str) -> str:
    """Add to a query how long each supply is delayed, because the earlier ones are used up first.

    For this record and each earlier one, take its date plus the days supplied from it until this record. The supply
    starts at the latest of those times.
    """
    earlier = f"PARTITION BY person ORDER BY time, length, value {EARLIER_ROWS}"
    return f"""
        SELECT *, max(time - used) OVER (PARTITION BY person ORDER BY time, used) - (time - used) AS delay
        FROM (SELECT *, coalesce(sum(length) OVER ({earlier}), 0) AS used FROM ({supplies}))"""


def as_episodes(spans: str) -> str:
    """Merge the periods of a query that overlap or touch."""
    return f"""
        SELECT person, min(opens) AS opens, min(closes) AS closes, max(ends) AS ends, max(expires) AS expires FROM (
            SELECT *, count(*) FILTER (coalesce(opens > reached, true)) OVER (PARTITION BY person ORDER BY opens) AS k
            FROM (
                SELECT *, max(ends) OVER (PARTITION BY person ORDER BY opens {EARLIER_ROWS}) AS reached FROM ({spans})
            )
        ) GROUP BY person, k"""


def pairs_query(name: str, measure: AuditedMeasure, dated: bool) -> str:
    """Return a query that follows the definition directly, by joining each moment with its person's records.

    The result omits the moments at which no record counts.
    """
    value = measure.by_pairs.replace("$dated", str(dated))
    counting = f"FROM spans JOIN moments USING (person) WHERE opens < t AND t <= {measure.until}"
    if name == "last":
        counting += " QUALIFY opens = max(opens) OVER (PARTITION BY position)"
    return f"SELECT position, {value} AS value FROM ({counting}) GROUP BY position"


def running_totals_query(name: str, measure: AuditedMeasure) -> str:
    """Return a query with the same result as `pairs_query`, for data with too many pairs of a moment and a record."""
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
