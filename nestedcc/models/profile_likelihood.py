"""Compute profile likelihood confidence intervals, with or without a penalty."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import TypeAlias

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.core.progress import detail
from nestedcc.models.likelihood import Derivatives, Likelihood
from nestedcc.models.newton import Point, maximise

# Takes starting coefficients and the index of one to keep fixed, if any. Returns the maximum and its coefficients.
Maximiser: TypeAlias = Callable[[Floats, int | None], tuple[float, Floats]]

_MAX_DOUBLINGS = 40


class NotConverged(ArithmeticError):
    """The search for a maximum did not converge."""


def unpenalised(likelihood: Likelihood, typical: Floats) -> Maximiser:
    """Return a function that maximises the likelihood without a penalty. `typical` is as in `Point`."""

    def maximiser(start: Floats, fixed: int | None) -> tuple[float, Floats]:
        free = np.flatnonzero(np.arange(len(start)) != fixed)

        def expand(coef: Floats) -> Floats:
            return np.insert(coef, [] if fixed is None else fixed, [] if fixed is None else start[fixed])

        def restricted(coef: Floats) -> Derivatives:
            return likelihood(expand(coef)).of(free)

        if not len(free):
            return likelihood(start).value, start
        maximum = maximise(restricted, Point(start[free], restricted(start[free]), typical[free]))
        if maximum is None:
            raise NotConverged
        return maximum.point.at.value, expand(maximum.coef)

    return maximiser


class Profile:
    """The profile likelihood of coefficient k. The overall maximum is at `coef`, and its value is `peak`."""

    def __init__(self, maximiser: Maximiser, coef: Floats, peak: float, k: int) -> None:
        self._maximiser, self._peak, self._k = maximiser, peak, k
        self._centre, self._visited = float(coef[k]), {float(coef[k]): (0.0, coef)}

    def p_value(self) -> float:
        """Return the p-value of the likelihood ratio test that the coefficient is zero."""
        return math.erfc(self._distance(0.0) / math.sqrt(2))

    def limit(self, level: float, first_step: float) -> float:
        """Find the confidence limit that lies in the direction of `first_step`."""
        from scipy.optimize import brentq

        detail(f"profile of term {self._k + 1}")
        z, inner = NormalDist().inv_cdf((1 + level) / 2), self._centre
        for doublings in range(_MAX_DOUBLINGS):
            outer = self._centre + first_step * 2**doublings
            if self._distance(outer) > z:
                return float(brentq(lambda b: self._distance(b) - z, inner, outer, xtol=1e-8 * abs(first_step)))
            inner = outer
        return math.copysign(math.inf, first_step)

    def _distance(self, trial: float) -> float:
        """Return the square root of the deviance when the coefficient is fixed at `trial`.

        This measures the distance from the maximum. On each side it is close to a straight line, so the search for a
        limit is quick.
        """
        if trial not in self._visited:
            start = self._visited[min(self._visited, key=lambda other: abs(other - trial))][1].copy()
            start[self._k] = trial
            try:
                value, coef = self._maximiser(start, self._k)
            except NotConverged:
                # Near a diverged coefficient the likelihood may be too flat to climb, so start again from zero.
                value, coef = self._maximiser(np.where(np.arange(len(start)) == self._k, trial, 0.0), self._k)
            self._visited[trial] = math.sqrt(max(2 * (self._peak - value), 0.0)), coef
        return self._visited[trial][0]
