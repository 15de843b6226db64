"""Estimate absolute risk from the steps of a cumulative hazard (Langholz and Borgan, 1997).

Let r = exp(x'b). Each case adds a step to the cumulative hazard: the profile's r, divided by the sum of r over the
case's risk set. In a sampled set, each member's r is multiplied by the number of people that the member represents (its
weight). With whole risk sets, this is Breslow's estimator.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nestedcc.core.arrays import Flags, Floats, Integers, run_starts
from nestedcc.models.fit import Fit


@dataclass(frozen=True)
class Steps:
    """The steps of a cumulative hazard, with one entry for each case.

    Attributes:
        time: The case's event time.
        stratum: The case's stratum.
        log_sum: The log of the sum of r over the case's risk set.
        means: The mean of x in that risk set, weighted by r.
    """

    time: Floats
    stratum: Integers
    log_sum: Floats
    means: Floats


def coefficients(fit: Fit, width: int) -> Floats:
    """Return a coefficient for each column of the model matrix: 0 where none was estimated, and 1 for the offset."""
    return np.append(np.nan_to_num(fit.coef), np.ones(width - len(fit.coef)))


def sampled_sums(values: Floats, weight: Floats, set_id: Integers, coef: Floats) -> tuple[Floats, Floats]:
    """Compute `Steps.log_sum` and `Steps.means` from sampled sets.

    The members must be sorted by set, and `values` has a row for each member.
    """
    starts = run_starts(set_id)
    firsts, set_index = np.flatnonzero(starts), np.cumsum(starts) - 1
    centres = values[firsts]
    centred = values - centres[set_index]
    predictor = np.einsum("ij,j->i", centred, coef)
    largest = np.maximum.reduceat(predictor, firsts)
    rates = weight * np.exp(predictor - largest[set_index])
    sums = np.add.reduceat(rates, firsts)
    means = np.add.reduceat(rates[:, None] * centred, firsts) / sums[:, None]
    return np.log(sums) + largest + np.einsum("ij,j->i", centres, coef), means + centres


@np.errstate(all="ignore")
def absolute_risk(
    steps: Steps, within: Flags, profile: Floats, fit: Fit, level: float, factor: float
) -> dict[str, float | None]:
    """Estimate a profile's absolute risk and cumulative hazard, with a confidence interval for the risk.

    Only the steps marked by `within` are summed, and each is multiplied by `factor`. The interval is symmetric in the
    log of the cumulative hazard.
    """
    fitted = np.flatnonzero(~np.isnan(fit.coef))
    increments = factor * np.exp(profile @ coefficients(fit, len(profile)) - steps.log_sum[within])
    hazard = float(increments.sum())
    if not hazard:
        return {"risk": 0.0, "lower": None, "upper": None, "cumulative_hazard": 0.0, "se": None}
    gradient = np.einsum("i,ij->j", increments, profile - steps.means[within])[fitted]
    se = math.sqrt((increments**2).sum() + gradient @ fit.covariance[np.ix_(fitted, fitted)] @ gradient)
    margin = NormalDist().inv_cdf((1 + level) / 2) * se / hazard
    risk, lower, upper = (-np.expm1(-hazard * np.exp([0, -margin, margin]))).tolist()
    return {"risk": risk, "lower": lower, "upper": upper, "cumulative_hazard": hazard, "se": se}
