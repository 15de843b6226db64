"""Newton's method with step halving, for any concave likelihood, with or without a finite maximum.

Under separation the likelihood rises for ever along some direction, and each step there divides the
information by about e. The solver follows it until nothing more is to be gained. The other coefficients
have then reached their limits, and a runaway coefficient is known by a variance that has not settled.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nestedcc.core.arrays import Flags, Floats
from nestedcc.core.progress import detail
from nestedcc.models.likelihood import Derivatives, Likelihood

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


class Point:
    """Some coefficients, the likelihood there, and its inverse information, kept finite where rounding left none.

    `typical` is a magnitude for each column at which none of its weights has underflowed.
    """

    def __init__(self, coef: Floats, at: Derivatives, typical: Floats) -> None:
        self.coef, self.at, self.typical = coef, at, typical
        scale = np.sqrt(at.magnitude + 1e-14 * typical)
        values, vectors = np.linalg.eigh(at.information / np.outer(scale, scale))
        root = vectors / np.sqrt(np.maximum(values, _FLOOR)) / scale[:, None]
        self.covariance: Floats = root @ root.T
        self.variance: Floats = np.diag(self.covariance)
        self.step: Floats = root @ (at.score @ root)
        self.decrement = float(((at.score @ root) ** 2).sum())
        # The directions without information: the coefficients that they involve, and how far `coef` is along them.
        flat = values <= _FLOOR
        self.flat: Flags = (root[:, flat] ** 2).sum(axis=1) > self.variance / 2
        self.outward: Floats = vectors[:, flat] @ (coef * scale @ vectors[:, flat]) / scale
        # Near the maximum, a gain is smaller than the rounding of the likelihood itself.
        self.rounding = 1e-9 + 1e-12 * abs(at.value)


@dataclass(frozen=True)
class Maximum:
    """`runaway` marks the coefficients that have no finite estimate. `point` is the last that was evaluated."""

    coef: Floats
    point: Point
    runaway: Flags


def maximise(likelihood: Likelihood, start: Point) -> Maximum | None:
    """None if the iteration does not converge."""
    point, near, final_steps = start, start if start.decrement < _NEAR else None, 0
    for iteration, after in enumerate(_climb(likelihood, start), 1):
        detail(f"iteration {iteration}")
        before, point = point, after
        final_steps += near is not None
        if point.decrement >= _NEAR or point.at.value - before.at.value > 1e3 * _NEAR:
            near, final_steps = None, 0
        if point.decrement < _NEAR:
            near = near or point
        settled = np.allclose(point.variance, before.variance, rtol=0.01, atol=0)
        if (point.decrement < _ARRIVED and settled) or final_steps >= _FINAL_STEPS:
            break
    if abs(point.at.value) < _NEAR:
        # Every case is predicted perfectly, which leaves no information on anything.
        return Maximum(point.coef, point, np.ones(len(point.coef), np.bool_))
    if near is None:
        return None
    runaway = _has_run_away(point, near)
    # Twice as far out, whatever still lives on the dying comparisons has lost its information too.
    if point.flat.any() and (farther := _reach(likelihood, point, point.outward, -point.rounding)):
        runaway |= _has_run_away(farther, near)
    return Maximum(point.coef + point.step * (point.decrement < _ARRIVED), point, runaway)


def _has_run_away(point: Point, near: Point) -> Flags:
    return point.flat | (point.variance > _UNSETTLED * near.variance)


def is_dispensable(likelihood: Likelihood, maximum: Maximum, k: int) -> bool:
    """Whether the likelihood comes as high with coefficient k held at zero. If not, its limit has a sign."""
    others = np.flatnonzero(np.arange(len(maximum.coef)) != k)

    def held(coef: Floats) -> Derivatives:
        return likelihood(np.insert(coef, k, 0)).of(others)

    point = Point(maximum.coef[others], held(maximum.coef[others]), maximum.point.typical[others])
    for after in _climb(held, point):
        before, point = point, after
        shortfall = maximum.point.at.value - point.at.value
        if shortfall < _NEAR or max(point.decrement, point.at.value - before.at.value) < 1e-4 * shortfall:
            break
    return maximum.point.at.value - point.at.value < _NEAR


def _climb(likelihood: Likelihood, point: Point) -> Iterator[Point]:
    """Ever higher points, until no step gains."""
    for _ in range(_MOST_ITERATIONS):
        for halvings in range(_MOST_HALVINGS):
            share = 0.5**halvings
            least = _SUFFICIENT_GAIN * share * point.decrement - point.rounding
            if higher := _reach(likelihood, point, share * point.step, least):
                break
        else:
            return
        point = higher
        # Where rounding hides the curvature, Newton's steps are too short. The value still shows the way.
        while point.flat.any() and (higher := _reach(likelihood, point, point.outward, point.rounding)):
            point = higher
        yield point


def _reach(likelihood: Likelihood, point: Point, step: Floats, least_gain: float) -> Point | None:
    there = likelihood(point.coef + step)
    if there.value - point.at.value >= least_gain and np.isfinite(there.information).all():
        return Point(point.coef + step, there, point.typical)
    return None
