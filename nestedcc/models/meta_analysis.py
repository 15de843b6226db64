"""Combine independent estimates by inverse-variance meta-analysis."""

from typing import NamedTuple

from scipy.special import chdtrc

from nestedcc.core.arrays import Floats


class Pooled(NamedTuple):
    """A pooled estimate, with its standard error and each estimate's share of the weight."""

    coef: float
    se: float
    weights: Floats


class MetaAnalysis(NamedTuple):
    """The results of combining some estimates. With only one, the measures of heterogeneity are None.

    Attributes:
        fixed: The estimate of a common effect.
        random: The estimate of the mean effect, by the method of DerSimonian and Laird (1986).
        tau2: The variance of the true effects.
        i2: The percentage of the estimates' variation that is due to heterogeneity (Higgins and Thompson, 2002).
        p_heterogeneity: The p-value of Cochran's Q.
    """

    fixed: Pooled
    random: Pooled
    tau2: float | None = None
    i2: float | None = None
    p_heterogeneity: float | None = None


def meta_analysis(coef: Floats, se: Floats) -> MetaAnalysis:
    """Combine log ratios that have these standard errors."""

    def pooled(weights: Floats) -> Pooled:
        return Pooled(float(weights @ coef / weights.sum()), float(weights.sum() ** -0.5), weights / weights.sum())

    weights, df = 1 / se**2, len(coef) - 1
    fixed = pooled(weights)
    if not df:
        return MetaAnalysis(fixed, fixed)
    q = float(weights @ (coef - fixed.coef) ** 2)
    excess = max(q - df, 0.0)
    tau2 = excess / float(weights @ (1 - fixed.weights))
    return MetaAnalysis(fixed, pooled(1 / (se**2 + tau2)), tau2, excess and 100 * excess / q, float(chdtrc(df, q)))
