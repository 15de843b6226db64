"""Confidence intervals from the profile of a likelihood, with or without a penalty."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import TypeAlias

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.core.progress import detail
from nestedcc.models.likelihood import Derivatives, Likelihood
from nestedcc.models.newton import Point, maximise

# The greatest value, and where it is, from this start and with this coefficient held, if any.
Maximiser: TypeAlias = Callable[[Floats, int | None], tuple[float, Floats]]

_MOST_DOUBLINGS = 40


class NotConverged(ArithmeticError):
    pass


def unpenalised(likelihood: Likelihood, typical: Floats) -> Maximiser:
    def maximiser(start: Floats, held: int | None) -> tuple[float, Floats]:
        free = np.flatnonzero(np.arange(len(start)) != held)

        def in_full(coef: Floats) -> Floats:
            return np.insert(coef, [] if held is None else held, [] if held is None else start[held])

        def restricted(coef: Floats) -> Derivatives:
            return likelihood(in_full(coef)).of(free)

        if not len(free):
            return likelihood(start).value, start
        maximum = maximise(restricted, Point(start[free], restricted(start[free]), typical[free]))
        if maximum is None:
            raise NotConverged
        return maximum.point.at.value, in_full(maximum.coef)

    return maximiser


class Profile:
    """Of coefficient k, from a maximum at `coef`, where the value is `top`."""

    def __init__(self, maximiser: Maximiser, coef: Floats, top: float, k: int) -> None:
        self._maximiser, self._top, self._k = maximiser, top, k
        self._centre, self._visited = float(coef[k]), {float(coef[k]): (0.0, coef)}

    def p_value(self) -> float:
        """Of the likelihood-ratio test that it is zero."""
        return math.erfc(self._root(0.0) / math.sqrt(2))

    def limit(self, level: float, first_step: float) -> float:
        """The end of the interval that lies in the direction of `first_step`."""
        from scipy.optimize import brentq

        detail(f"profile of term {self._k + 1}")
        wanted, inner = NormalDist().inv_cdf((1 + level) / 2), self._centre
        for doublings in range(_MOST_DOUBLINGS):
            outer = self._centre + first_step * 2**doublings
            if self._root(outer) > wanted:
                return float(brentq(lambda at: self._root(at) - wanted, inner, outer, xtol=1e-8 * abs(first_step)))
            inner = outer
        return math.copysign(math.inf, first_step)

    def _root(self, at: float) -> float:
        """The root of the deviance, which is close to a straight line, and so quick to solve."""
        if at not in self._visited:
            start = self._visited[min(self._visited, key=lambda other: abs(other - at))][1].copy()
            start[self._k] = at
            try:
                value, coef = self._maximiser(start, self._k)
            except NotConverged:
                # From where a runaway coefficient had got to, the way back may be too flat to find.
                value, coef = self._maximiser(np.where(np.arange(len(start)) == self._k, at, 0.0), self._k)
            self._visited[at] = math.sqrt(max(2 * (self._top - value), 0.0)), coef
        return self._visited[at][0]
