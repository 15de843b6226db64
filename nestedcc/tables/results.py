"""The result of the classical methods, and the confidence intervals and tests that they share."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.special import chdtrc, gammaincinv

from nestedcc.core.arguments import fraction
from nestedcc.core.arrays import Floats

NO_INFORMATION = "not estimable: no stratum holds a comparison"


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate:
    """An Estimate holds an estimate with its confidence interval and a score test.

    An attribute is None if it does not apply to the method, and NaN if the data do not determine it.

    Attributes:
        measure: The name of what is estimated or tested.
        level: The confidence level.
        estimate: The point estimate.
        lower: The lower confidence limit.
        upper: The upper confidence limit.
        se: The standard error. For a ratio, it is the standard error of the log ratio.
        statistic: The chi-square statistic of the score test of no effect, without continuity correction.
        df: The test's degrees of freedom.
        p_value: The test's p-value.
        exact_p_value: Twice the smaller exact tail probability, for an odds ratio or SMR with an exact interval.
        pearson: For an odds ratio, the statistic with N in place of N - 1. It is Pearson's statistic for one table, and
            Cochran's for several.
        strata: The number of strata that carry information.
        homogeneity: The test that all those strata have the same ratio, as another Estimate.
        observed: For the log-rank test, the observed events in each group.
        expected: For the log-rank test, the expected events in each group.
        note: How a zero count was handled, or why the numbers are unreliable.

    Example:
        These counts are from dos Santos Silva, Cancer Epidemiology: Principles and Methods (1999), chapter 9.

        >>> import nestedcc as ncc
        >>> result = ncc.tables.odds_ratio(119, 317, 68, 319)
        >>> result.measure, round(result.estimate, 3)
        ('Mantel-Haenszel odds ratio', 1.761)
        >>> round(result.statistic, 2), round(result.pearson, 2)
        (11.02, 11.04)
    """

    measure: str
    level: float | None = None
    estimate: float | None = None
    lower: float | None = None
    upper: float | None = None
    se: float | None = None
    statistic: float | None = None
    df: int | None = None
    p_value: float | None = None
    exact_p_value: float | None = None
    pearson: float | None = None
    strata: int | None = None
    homogeneity: "Estimate | None" = None
    observed: dict[Any, float] | None = None
    expected: dict[Any, float] | None = None
    note: str | None = None

    def __repr__(self) -> str:
        parts = []
        if self.estimate is not None and self.level is not None:
            parts.append(f"{self.estimate:.4g} ({100 * self.level:g}% CI {self.lower:.4g} to {self.upper:.4g})")
        if self.statistic is not None:
            parts.append(f"chi-square {self.statistic:.4g} on {self.df} df, p = {self.p_value:.3g}")
        lines = [f"{self.measure}: {'; '.join(parts)}", *([repr(self.homogeneity)] if self.homogeneity else [])]
        return "\n".join([*lines, *filter(None, [self.note])])


def blank_estimate(measure: str, level: float, strata: int | None = None) -> Estimate:
    """Check the confidence level, and return an estimate of NaN with an interval from 0 to infinity."""
    unknown: dict[str, Any] = {"estimate": math.nan, "lower": 0.0, "upper": math.inf, "se": math.nan}
    return Estimate(measure=measure, level=fraction("level", level, 0.95), strata=strata, **unknown)


def tail_of(result: Estimate) -> float:
    """Return the probability in each tail outside the result's confidence interval."""
    assert result.level is not None
    return (1 - result.level) / 2


def with_test(result: Estimate, score: float, variance: float) -> Estimate:
    """Add a score test on one degree of freedom. Its statistic is NaN unless the variance is positive."""
    return with_chi_square(result, score**2 / variance if variance > 0 else math.nan, 1)


def with_chi_square(result: Estimate, statistic: float, df: int) -> Estimate:
    """Add a chi-square statistic and its p-value."""
    return replace(result, statistic=float(statistic), df=df, p_value=float(chdtrc(df, statistic)))


def with_ratio(result: Estimate, ratio: float, variance: float) -> Estimate:
    """Add a ratio and its confidence interval, which is symmetric on the log scale. `variance` is that of the log."""
    se = math.sqrt(variance)
    with np.errstate(over="ignore"):
        factor = float(np.exp(-NormalDist().inv_cdf(tail_of(result)) * se))
    return replace(result, estimate=float(ratio), lower=float(ratio) / factor, upper=float(ratio) * factor, se=se)


def with_note(result: Estimate, note: str) -> Estimate:
    """Append a note to any that the result already has."""
    return replace(result, note="; ".join(filter(None, [result.note, note])))


def rates_with_limits(events: Any, time: Floats | float, tail: float) -> Floats:
    """Return three rows: the rates, and Garwood's exact lower and upper limits. They are NaN without time at risk."""
    lower, upper = np.where(events > 0, gammaincinv(events, tail), 0.0), gammaincinv(events + 1, 1 - tail)
    return np.asarray(np.array([events, lower, upper]) / np.where(time > 0, time, np.nan))
