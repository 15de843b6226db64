"""Newton's method with step halving, for any concave likelihood, with or without a finite maximum.

Under separation the likelihood rises for ever along some direction, and each step there divides the
information by about e. The solver follows it until nothing more is to be gained. The other coefficients
have then reached their limits, and a runaway coefficient is known by a variance that has not settled.
"""

from dataclasses import dataclass

import numpy as np

from nestedcc.arrays import Flags, Floats
from nestedcc.models.likelihood import Derivatives, Likelihood
from nestedcc.progress import detail

_MOST_ITERATIONS = 300
_MOST_HALVINGS = 100
# The decrement, score' information^-1 score, is the squared distance to the maximum in standard errors.
_NEAR = 1e-6
_ARRIVED = 1e-20
# From near the maximum, so many steps leave a runaway coefficient's pull on the others below 1e-12.
_FINAL_STEPS = 15
# Over those steps, a finite coefficient's variance moves by a thousandth, and a runaway one's a millionfold.
_UNSETTLED = 3.0
# Information below this share of its magnitude is rounding error.
_FLOOR = 1e-12
# A full step gains half its decrement where the likelihood is quadratic. One that gains less than a
# quarter has overshot, perhaps to where no information is left to come back by.
_SUFFICIENT_GAIN = 0.25


@dataclass(frozen=True)
class Maximum:
    """`runaway` marks the coefficients that have no finite estimate. `at` is the likelihood's last value."""

    coef: Floats
    covariance: Floats
    at: Derivatives
    runaway: Flags
    iterations: int
    converged: bool


class Curvature:
    """The inverse of the information, kept finite where rounding has left none."""

    def __init__(self, at: Derivatives, null: Derivatives) -> None:
        # The null's share keeps a scale for a column whose every weight has underflowed.
        scale = np.sqrt(at.magnitude + 1e-14 * null.magnitude)
        values, vectors = np.linalg.eigh(at.information / np.outer(scale, scale))
        root = vectors / np.sqrt(np.maximum(values, _FLOOR)) / scale[:, None]
        self.covariance: Floats = root @ root.T
        self.variance: Floats = np.diag(self.covariance)
        self.flat: Flags = (root[:, values <= _FLOOR] ** 2).sum(axis=1) > self.variance / 2
        self.step: Floats = root @ (at.score @ root)
        self.decrement = float(((at.score @ root) ** 2).sum())


def maximise(likelihood: Likelihood, null: Derivatives) -> Maximum:
    """Start from zero, where the likelihood is `null` and its information is positive definite."""
    coef, at, curvature = np.zeros(len(null.score)), null, Curvature(null, null)
    variance_when_near = None
    final_steps = 0
    for iteration in range(1, _MOST_ITERATIONS + 1):
        detail(f"iteration {iteration}")
        if variance_when_near is None and curvature.decrement < _NEAR:
            variance_when_near = curvature.variance
        advanced = _advance(likelihood, coef, at, curvature)
        if advanced is None:
            break
        coef, at = advanced
        before, curvature = curvature, Curvature(at, null)
        final_steps += variance_when_near is not None
        settled = np.allclose(curvature.variance, before.variance, rtol=0.01, atol=0)
        if curvature.decrement < _ARRIVED and settled:
            return Maximum(coef + curvature.step, curvature.covariance, at, curvature.flat, iteration, True)
        if final_steps >= _FINAL_STEPS and curvature.decrement < _NEAR:
            break
    if variance_when_near is None or curvature.decrement >= _NEAR:
        return Maximum(coef, curvature.covariance, at, curvature.flat, iteration, False)
    runaway = curvature.flat | (curvature.variance > _UNSETTLED * variance_when_near)
    return Maximum(coef, curvature.covariance, at, runaway, iteration, True)


def _advance(
    likelihood: Likelihood, coef: Floats, at: Derivatives, curvature: Curvature
) -> tuple[Floats, Derivatives] | None:
    # Near the maximum, the gain is smaller than the rounding of the likelihood itself.
    rounding = 1e-9 + 1e-12 * abs(at.value)
    for halvings in range(_MOST_HALVINGS):
        share = 0.5**halvings
        trial = coef + share * curvature.step
        there = likelihood(trial)
        gained = there.value - at.value >= _SUFFICIENT_GAIN * share * curvature.decrement - rounding
        if gained and np.isfinite(there.information).all():
            return trial, there
    return None
