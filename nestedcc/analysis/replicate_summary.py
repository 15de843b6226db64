"""Summarize repeated draws from one cohort (a Monte Carlo study). docs/planning.md defines each column.

All the draws have the same cases, so their estimates vary around the cohort's estimate only through the sampling of
controls. The variance of a nested estimate also includes the variance of the cohort's estimate, which repeated draws
cannot show.
"""

from collections.abc import Mapping
from statistics import NormalDist

import polars as pl

from nestedcc.models.fit import Fit, comparable_se


def summarize_draws(draws: pl.DataFrame, cohort: Mapping[str, Fit], levels: Mapping[str, float]) -> pl.DataFrame:
    """Compare the draws' estimates with the cohort's, in a row for each number of controls, model and term.

    `cohort` has each model's full-cohort fit, and `levels` has its confidence level.
    """
    cohort_estimates = pl.concat(
        fit.table().select(
            "term",
            model=pl.lit(name),
            cohort_coef="coef",
            cohort_se="se",
            comparable_se=pl.Series(comparable_se(fit), nan_to_null=True),
            cohort_ratio="ratio",
            z=pl.lit(NormalDist().inv_cdf((1 + levels[name]) / 2)),
        )
        for name, fit in cohort.items()
    )
    coef, variance, cohort_coef = pl.col("coef"), pl.col("se") ** 2, pl.col("cohort_coef")
    cohort_var, count = pl.col("comparable_se") ** 2, pl.col("draws")
    covers = pl.when(coef.is_not_null()).then(pl.col("cohort_ratio").is_between("lower", "upper"))
    # If a draw took everyone, both sides are zero apart from rounding error.
    within = (coef - cohort_coef) ** 2 <= pl.col("z") ** 2 * (variance - cohort_var).clip(0) + 1e-12 * cohort_var
    table = (
        draws.join(cohort_estimates, ["model", "term"], maintain_order="left")
        .group_by("controls", "model", "term", maintain_order=True)
        .agg(
            pl.first("cohort_coef", "cohort_se", "comparable_se"),
            mean_coef=coef.mean(),
            sd_coef=coef.std(),
            mean_se=pl.mean("se"),
            mean_variance=variance.mean(),
            sd_variance=variance.std(),
            coverage=covers.mean(),
            sampling_coverage=within.mean(),
            draws=coef.count().cast(pl.Int64),
            failed=coef.null_count(),
        )
    )
    efficiency, coverage = cohort_var / pl.col("mean_variance"), pl.col("coverage")
    no_cohort = pl.when(cohort_coef.is_null()).then(pl.lit("the cohort has no estimate to compare with"))
    note = no_cohort.when(pl.col("failed") > 0).then(pl.format("draws without an estimate, left out: {}", "failed"))
    return table.select(
        *("controls", "model", "term", "cohort_coef", "mean_coef", "sd_coef", "mean_se"),
        efficiency.alias("efficiency"),
        "coverage",
        (pl.col("sd_coef") / count.sqrt()).alias("mc_error"),
        (efficiency * pl.col("sd_variance") / pl.col("mean_variance") / count.sqrt()).alias("efficiency_mc_error"),
        (coverage * (1 - coverage) / count).sqrt().alias("coverage_mc_error"),
        (pl.col("mean_coef") - cohort_coef).alias("bias"),
        "cohort_se",
        (cohort_var / (cohort_var + pl.col("sd_coef") ** 2)).alias("empirical_efficiency"),
        "sampling_coverage",
        "draws",
        note.alias("note"),
    )
