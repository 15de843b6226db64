"""What the classical methods return, and the intervals and tests that several share."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.special import chdtrc, gammaincinv

from nestedcc.core.arguments import fraction
from nestedcc.core.arrays import Floats, Integers

NO_INFORMATION = "not estimable: no stratum holds a comparison"


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate:
    """An estimate with its interval, and a score test. What does not apply is None, and what the data leave open NaN.

    `se` is that of the log if the estimate is a ratio. `strata` counts those that hold any information.
    `homogeneity` is a test too, of one ratio in all of them.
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


def begun(measure: str, level: float, strata: int | None = None) -> Estimate:
    """An estimate of which nothing is known yet."""
    unknown: dict[str, Any] = {"estimate": math.nan, "lower": 0.0, "upper": math.inf, "se": math.nan}
    return Estimate(measure=measure, level=fraction("level", level, 0.95), strata=strata, **unknown)


def tail_of(result: Estimate) -> float:
    assert result.level is not None
    return (1 - result.level) / 2


def with_test(result: Estimate, score: float, variance: float) -> Estimate:
    return with_chi_square(result, score**2 / variance if variance > 0 else math.nan, 1)


def with_chi_square(result: Estimate, statistic: float, df: int) -> Estimate:
    return replace(result, statistic=float(statistic), df=df, p_value=float(chdtrc(df, statistic)))


def with_ratio(result: Estimate, ratio: float, variance: float) -> Estimate:
    """`variance` is that of the ratio's log, in which the interval is symmetric."""
    se = math.sqrt(variance)
    with np.errstate(over="ignore"):
        factor = float(np.exp(-NormalDist().inv_cdf(tail_of(result)) * se))
    return replace(result, estimate=float(ratio), lower=float(ratio) / factor, upper=float(ratio) * factor, se=se)


def noted(result: Estimate, note: str) -> Estimate:
    return replace(result, note="; ".join(filter(None, [result.note, note])))


def homogeneity(residuals: Floats, variances: Floats, least_fitted: Floats) -> Estimate | None:
    """With Tarone's correction, which makes it hold at any consistent estimate of the common ratio."""
    if len(residuals) < 2:
        return None
    statistic = (residuals**2 / variances).sum() - residuals.sum() ** 2 / variances.sum()
    test = with_chi_square(Estimate(measure="homogeneity"), max(statistic, 0), len(residuals) - 1)
    return noted(test, "unreliable: many strata expect under 1 in a cell") if is_sparse(least_fitted) else test


def is_sparse(least_fitted: Floats) -> bool:
    """From each stratum's smallest fitted count."""
    return bool(np.mean(least_fitted < 1) > 0.2)


def poisson_limits(events: Any, tail: float) -> tuple[Floats, Floats]:
    """Garwood's exact limits for the mean."""
    return np.where(events > 0, gammaincinv(events, tail), 0.0), gammaincinv(events + 1, 1 - tail)


def rates_with_limits(events: Integers, time: Floats, tail: float) -> Floats:
    """Three rows: the rates, and their exact limits. They are NaN without time at risk."""
    return np.asarray(np.array([events, *poisson_limits(events, tail)]) / np.where(time > 0, time, np.nan))
