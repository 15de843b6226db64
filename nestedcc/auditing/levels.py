"""Counter-matched sets. Each level of a set is a small set of its own, drawn from that level of the risk set."""

from copy import copy
from dataclasses import replace

import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.evidence import Sample
from nestedcc.auditing.members import Placed
from nestedcc.auditing.risk_sets import Sums

_FINER = (pl.col("stratum").cast(pl.UInt64) ^ pl.col("level")).alias("stratum")


def with_levels_as_strata(cohort: AuditedCohort) -> AuditedCohort:
    finer = copy(cohort)
    finer.spells = cohort.spells.with_columns(_FINER)
    return finer


def split_by_level(cohort: AuditedCohort, placed: Placed) -> Placed:
    """A row of `sets`, and a `turn`, for each set and level."""
    sets = placed.sets.join(cohort.spells.select("level").unique(), how="cross").with_columns(_FINER)
    sets = sets.sort("stratum", "time", "number").with_columns(own_turn=pl.int_range(pl.len(), dtype=pl.Int32))
    valid = placed.valid.with_columns(cohort.spells["level"].gather(placed.valid["spell"]))
    valid = valid.join(sets.select("turn", "level", "own_turn"), ["turn", "level"], maintain_order="left")
    sets, valid = (frame.drop("turn", "level").rename({"own_turn": "turn"}) for frame in (sets, valid))
    return replace(placed, sets=sets, valid=valid)


def expected_of_levels(cohort: AuditedCohort, sample: Sample, placed: Placed, sums: Sums) -> pl.DataFrame:
    """For `check_sets`, of each set whose levels were all counted again."""
    per_level = float(cohort.evidence.study.sampling.per_level or 1)
    counts = pl.DataFrame({name: getattr(sums, name) for name in ("turn", "number", "cases", "controls", "eligible")})
    room, at_risk = per_level - pl.col("cases"), pl.col("eligible") + pl.col("cases")
    counts = counts.with_columns(pl.col("turn").cast(pl.Int32), weight=at_risk / pl.min_horizontal(at_risk, per_level))
    valid = placed.valid.with_columns(listed=pl.lit(None, pl.Float64))
    if sample.weight is not None:
        valid = valid.with_columns(listed=sample.weight.gather(valid["position"]).cast(pl.Float64).fill_null(-1))
    wrong = valid.join(counts, "turn").filter((pl.col("listed") / pl.col("weight") - 1).abs() > 1e-9)["number"]
    sets = counts.group_by("number").agg(
        pl.sum("eligible"),
        levels=pl.len(),
        recounted=at_risk.sum(),
        wanted=pl.min_horizontal(room, "eligible").sum(),
        is_large=(pl.col("controls") > room).any(),
    )
    sets = sets.filter(pl.col("levels") == cohort.spells["level"].n_unique())
    return sets.drop("levels").with_columns(has_wrong_weight=pl.col("number").is_in(wrong.implode()))
