"""Compute profile likelihood confidence intervals, with or without a penalty."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import TypeAlias

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.core.progress import detail
from nestedcc.models.likelihood import Derivatives, Likelihood
from nestedcc.models.newton import Point, maximise

_MAX_DOUBLINGS, _MAX_TRIALS = 40, 200
# After a Newton step from this close to a limit, in standard errors, the error is about the square of this.
_CLOSE = 1e-5


@dataclass(frozen=True)
class Optimum:
    """The coefficients and the value at a maximum, and the derivatives of all coefficients at a point very near it."""

    coef: Floats
    value: float
    at: Derivatives


# Takes starting coefficients, and the indexes of any that are to be kept fixed.
Maximiser: TypeAlias = Callable[[Floats, Sequence[int]], Optimum]


class NotConverged(ArithmeticError):
    """The search for a maximum did not converge."""


def unpenalised(likelihood: Likelihood, typical: Floats) -> Maximiser:
    """Return a function that maximises the likelihood without a penalty. `typical` is as in `Point`."""

    def maximiser(start: Floats, fixed: Sequence[int]) -> Optimum:
        free = np.delete(np.arange(len(start)), list(fixed))

        def expand(coef: Floats) -> Floats:
            full = start.copy()
            full[free] = coef
            return full

        def restricted(coef: Floats) -> Derivatives:
            return likelihood(expand(coef)).of(free)

        coef = start
        if len(free):
            if (maximum := maximise(restricted, Point(start[free], restricted(start[free]), typical[free]))) is None:
                raise NotConverged
            coef = expand(maximum.coef)
        return Optimum(coef, (at := likelihood(coef)).value, at)

    return maximiser


@dataclass(frozen=True)
class _Trial:
    """One point of a profile.

    Attributes:
        coef: The coefficients there.
        distance: The square root of the deviance. On each side of the maximum, this is close to a straight line.
        slope: The derivative of the profile log likelihood.
        tangent: The derivatives of the coefficients along the profile.
    """

    coef: Floats
    distance: float
    slope: float
    tangent: Floats


class Profile:
    """The profile likelihood of coefficient k, given the overall maximum. `typical` is as in `Point`."""

    def __init__(self, maximiser: Maximiser, peak: Optimum, typical: Floats, k: int) -> None:
        self._maximiser, self._peak, self._typical, self._k = maximiser, peak, typical, k
        self._centre = float(peak.coef[k])
        self._visited = {self._centre: self._describe(peak)}

    def p_value(self) -> float:
        """Return the p-value of the likelihood ratio test that the coefficient is zero."""
        return math.erfc(self._trial(0.0).distance / math.sqrt(2))

    def limit(self, level: float, first_step: float) -> float:
        """Find the confidence limit in the direction of `first_step`, by Newton's method within a bracket."""
        detail(f"profile of term {self._k + 1}")
        z, inner, outer, steps = NormalDist().inv_cdf((1 + level) / 2), 0.0, math.inf, 1.0
        for _ in range(_MAX_TRIALS):
            trial = self._trial(self._centre + steps * first_step)
            inner, outer = (inner, steps) if trial.distance > z else (steps, outer)
            fall = -trial.slope * first_step
            target = steps + (z - trial.distance) * trial.distance / fall if fall > 0 else math.nan
            if (abs(z - trial.distance) < _CLOSE and fall > 0) or outer - inner < 1e-10 * inner:
                return self._centre + (target if inner <= target <= outer else steps) * first_step
            if inner >= 2.0**_MAX_DOUBLINGS:
                return math.copysign(math.inf, first_step)
            farthest = 2 * steps if outer == math.inf else outer
            steps = target if inner < target < farthest else farthest if outer == math.inf else (inner + outer) / 2
        raise NotConverged

    def _trial(self, value: float) -> _Trial:
        """Maximise the likelihood with the coefficient fixed at this value."""
        if value not in self._visited:
            nearest = self._visited[min(self._visited, key=lambda other: abs(other - value))]
            is_fixed = np.arange(len(nearest.coef)) == self._k
            try:
                predicted = nearest.coef + (value - nearest.coef[self._k]) * nearest.tangent
                optimum = self._maximiser(np.where(is_fixed, value, predicted), [self._k])
            except NotConverged:
                # Near a diverged coefficient the likelihood may be too flat to climb, so start again from zero.
                optimum = self._maximiser(np.where(is_fixed, value, 0.0), [self._k])
            self._visited[value] = self._describe(optimum)
        return self._visited[value]

    def _describe(self, optimum: Optimum) -> _Trial:
        others, at = np.flatnonzero(np.arange(len(optimum.coef)) != self._k), optimum.at
        point, tangent = Point(optimum.coef[others], at.of(others), self._typical[others]), np.ones(len(optimum.coef))
        tangent[others] = 0.0 if point.flat.any() else -point.covariance @ at.information[others, self._k]
        distance = math.sqrt(max(2 * (self._peak.value - optimum.value), 0.0))
        return _Trial(optimum.coef, distance, float(tangent @ at.score), tangent)
