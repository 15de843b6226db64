"""Check counter-matched sets by treating each level of a set as a small set of its own.

Such a small set is drawn from the people in the risk set who have that level of the surrogate.
"""

from copy import copy
from dataclasses import replace

import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.evidence import Sample
from nestedcc.auditing.members import Placement
from nestedcc.auditing.risk_sets import Sums

_STRATUM_AND_LEVEL = (pl.col("stratum").cast(pl.UInt64) ^ pl.col("level")).alias("stratum")


def with_levels_as_strata(cohort: AuditedCohort) -> AuditedCohort:
    """Return a copy of the cohort in which each combination of a stratum and a level is a stratum."""
    by_level = copy(cohort)
    by_level.spells = cohort.spells.with_columns(_STRATUM_AND_LEVEL)
    return by_level


def split_by_level(cohort: AuditedCohort, placed: Placement) -> Placement:
    """Split the sets by level, so that `sets` has a row, and a `set_row`, for each set and level."""
    sets = placed.sets.join(cohort.spells.select("level").unique(), how="cross").with_columns(_STRATUM_AND_LEVEL)
    sets = sets.sort("stratum", "time", "number").with_columns(level_row=pl.int_range(pl.len(), dtype=pl.Int32))
    valid = placed.valid.with_columns(cohort.spells["level"].gather(placed.valid["spell"]))
    valid = valid.join(sets.select("set_row", "level", "level_row"), ["set_row", "level"], maintain_order="left")
    sets, valid = (frame.drop("set_row", "level").rename({"level_row": "set_row"}) for frame in (sets, valid))
    return replace(placed, sets=sets, valid=valid)


def expected_of_levels(cohort: AuditedCohort, sample: Sample, placed: Placement, sums: Sums) -> pl.DataFrame:
    """Compute what each counter-matched set should contain, in the form that `check_sets` takes.

    A set is included only if all of its levels were recounted.
    """
    per_level = float(cohort.evidence.study.sampling.per_level or 1)
    columns = {name: getattr(sums, name) for name in ("set_row", "number", "cases", "controls", "eligible")}
    quota, at_risk = per_level - pl.col("cases"), pl.col("eligible") + pl.col("cases")
    weight = at_risk / pl.min_horizontal(at_risk, per_level)
    counts = pl.DataFrame(columns).with_columns(pl.col("set_row").cast(pl.Int32), weight=weight)
    valid = placed.valid.with_columns(listed=pl.lit(None, pl.Float64))
    if sample.weight is not None:
        valid = valid.with_columns(listed=sample.weight.gather(valid["position"]).cast(pl.Float64).fill_null(-1))
    wrong = valid.join(counts, "set_row").filter((pl.col("listed") / pl.col("weight") - 1).abs() > 1e-9)["number"]
    sets = counts.group_by("number").agg(
        pl.sum("eligible"),
        levels=pl.len(),
        recounted=at_risk.sum(),
        wanted=pl.min_horizontal(quota, "eligible").sum(),
        is_large=(pl.col("controls") > quota).any(),
    )
    sets = sets.filter(pl.col("levels") == cohort.spells["level"].n_unique())
    return sets.drop("levels").with_columns(has_wrong_weight=pl.col("number").is_in(wrong.implode()))
