"""Absolute risk, from the steps of a cumulative hazard (Langholz and Borgan, 1997).

Each case adds the profile's r = exp(x'b) over its risk set's sum of r. In a sampled set, each member stands for
as many as its weight says. With whole risk sets that is Breslow's estimator.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nestedcc.core.arrays import Flags, Floats, Integers, run_starts
from nestedcc.models.fit import Fit


@dataclass(frozen=True)
class Steps:
    """For each case: its time and stratum, the log of its risk set's sum of r, and the mean of x there."""

    time: Floats
    stratum: Integers
    log_sum: Floats
    means: Floats


def coefficients(fit: Fit, width: int) -> Floats:
    """One for each column of the model's matrix: 0 where there is none, and 1 for the offset."""
    return np.append(np.nan_to_num(fit.coef), np.ones(width - len(fit.coef)))


def sampled_sums(values: Floats, weight: Floats, set_id: Integers, coef: Floats) -> tuple[Floats, Floats]:
    """The last two parts of `Steps`. The members are in order of set, with a row of `values` each."""
    starts = run_starts(set_id)
    firsts, number = np.flatnonzero(starts), np.cumsum(starts) - 1
    centres = values[firsts]
    centred = values - centres[number]
    predictor = np.einsum("ij,j->i", centred, coef)
    greatest = np.maximum.reduceat(predictor, firsts)
    shares = weight * np.exp(predictor - greatest[number])
    sums = np.add.reduceat(shares, firsts)
    means = np.add.reduceat(shares[:, None] * centred, firsts) / sums[:, None]
    return np.log(sums) + greatest + np.einsum("ij,j->i", centres, coef), means + centres


@np.errstate(all="ignore")
def absolute_risk(
    steps: Steps, within: Flags, profile: Floats, fit: Fit, level: float, factor: float
) -> dict[str, float | None]:
    """Over the steps `within`, each taken `factor` times. The interval is symmetric in the log of their sum."""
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
