"""Maximise any concave log likelihood by Newton's method with step halving, even if it has no finite maximum.

Under separation, the likelihood rises without end along some direction, and each step in that direction divides the
information by about e. The solver follows the direction until there is nothing more to gain. By then the other
coefficients have reached their limits, and a diverging coefficient is recognised by a variance that is still growing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nestedcc.core.arrays import Flags, Floats
from nestedcc.core.progress import detail
from nestedcc.models.likelihood import Derivatives, Likelihood

_MAX_ITERATIONS = 300
_MAX_HALVINGS = 100
# The decrement, score' information^-1 score, is the squared distance to the maximum in standard errors.
_NEAR = 1e-6
_CONVERGED = 1e-20
_VARIANCE_CONVERGED = 1e-12
# From near the maximum, this many steps reduce a diverging coefficient's effect on the others to below 1e-12.
_FINAL_STEPS = 15
# Over those steps, a finite coefficient's variance changes by a thousandth, and a diverging one's a millionfold.
_VARIANCE_GROWTH = 3.0
# Information below this fraction of its magnitude is rounding error.
_FLOOR = 1e-12
# Where the likelihood is quadratic, a full step gains half its decrement. A step that gains less than a quarter has
# overshot, perhaps into a region with too little information to find the way back.
_SUFFICIENT_GAIN = 0.25


class Point:
    """A set of coefficients, with the likelihood there and the Newton step from there.

    Attributes:
        coef: The coefficients.
        at: The log likelihood and its derivatives at `coef`.
        typical: For each column, its magnitude at coefficients where none of its weights has underflowed.
        covariance: The inverse information. It is kept finite in directions where rounding has left no information.
        variance: The diagonal of `covariance`.
        step: The Newton step.
        decrement: The squared length of that step, in standard errors.
        flat: Marks the coefficients that are involved in the directions without information.
        outward: The component of `coef` along those directions.
        rounding: The allowance for rounding error in the log likelihood.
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
        flat = values <= _FLOOR
        self.flat: Flags = (root[:, flat] ** 2).sum(axis=1) > self.variance / 2
        self.outward: Floats = vectors[:, flat] @ (coef * scale @ vectors[:, flat]) / scale
        # Near the maximum, a gain is smaller than the rounding error of the likelihood itself.
        self.rounding = 1e-9 + 1e-12 * abs(at.value)


@dataclass(frozen=True)
class Maximum:
    """The result of a maximisation.

    Attributes:
        coef: The final coefficients.
        point: The last point at which the likelihood was evaluated.
        diverged: Marks the coefficients that have no finite estimate.
    """

    coef: Floats
    point: Point
    diverged: Flags


def maximise(likelihood: Likelihood, start: Point) -> Maximum | None:
    """Maximise the likelihood from this starting point, or return None if the iteration does not converge."""
    point, near, final_steps = start, start if start.decrement < _NEAR else None, 0
    is_converged = False
    for after in _ascend(likelihood, start):
        before, point = point, after
        final_steps += near is not None
        if point.decrement >= _NEAR or point.at.value - before.at.value > 1e3 * _NEAR:
            near, final_steps = None, 0
        if point.decrement < _NEAR:
            near = near or point
        if (is_converged := _is_converged(point, before)) or final_steps >= _FINAL_STEPS:
            break
    if abs(point.at.value) < _NEAR:
        # Every case is predicted perfectly, which leaves no information on any coefficient.
        return Maximum(point.coef, point, np.ones(len(point.coef), np.bool_))
    if near is None:
        return None
    diverged = _has_diverged(point, near)
    # Twice as far out, a coefficient that depends only on the separated comparisons has lost its information too.
    if point.flat.any() and (farther := try_step(likelihood, point, point.outward, -point.rounding)):
        diverged |= _has_diverged(farther, near)
    return Maximum(point.coef + point.step * (is_converged or point.decrement < _CONVERGED), point, diverged)


def _is_converged(point: Point, before: Point) -> bool:
    """Return whether one more step gives the coefficients, and leaves the variances as they are at `point`."""
    change = float(np.abs(point.variance / before.variance - 1).max())
    # The variances change in proportion to the length of the step, so the last change predicts the next.
    is_last_step = point.decrement * change**2 < _VARIANCE_CONVERGED**2 * before.decrement
    return change <= 0.01 and (point.decrement < _CONVERGED or (point.decrement < _NEAR**2 and is_last_step))


def _has_diverged(point: Point, near: Point) -> Flags:
    """Mark the coefficients that have no information at `point`, or whose variance has grown greatly since `near`."""
    return point.flat | (point.variance > _VARIANCE_GROWTH * near.variance)


def is_dispensable(likelihood: Likelihood, maximum: Maximum, k: int) -> bool:
    """Return whether the likelihood can rise equally high with coefficient k fixed at zero.

    If it cannot, the limit of that coefficient has a definite sign.
    """
    others = np.flatnonzero(np.arange(len(maximum.coef)) != k)

    def restricted(coef: Floats) -> Derivatives:
        return likelihood(np.insert(coef, k, 0)).of(others)

    point = Point(maximum.coef[others], restricted(maximum.coef[others]), maximum.point.typical[others])
    for after in _ascend(restricted, point):
        before, point = point, after
        shortfall = maximum.point.at.value - point.at.value
        if shortfall < _NEAR or max(point.decrement, point.at.value - before.at.value) < 1e-4 * shortfall:
            break
    return maximum.point.at.value - point.at.value < _NEAR


def _ascend(likelihood: Likelihood, point: Point) -> Iterator[Point]:
    """Yield points with ever higher likelihood, until no step gives a gain."""
    for iteration in range(1, _MAX_ITERATIONS + 1):
        detail(f"iteration {iteration}")
        for halvings in range(_MAX_HALVINGS):
            fraction = 0.5**halvings
            least_gain = _SUFFICIENT_GAIN * fraction * point.decrement - point.rounding
            if higher := try_step(likelihood, point, fraction * point.step, least_gain):
                break
        else:
            return
        point = higher
        # Where rounding hides the curvature, Newton's steps are too short, but the value still shows any gain.
        while point.flat.any() and (higher := try_step(likelihood, point, point.outward, point.rounding)):
            point = higher
        yield point


def try_step(likelihood: Likelihood, point: Point, step: Floats, least_gain: float) -> Point | None:
    """Return the point after this step, or None if it gains less than `least_gain` or its information is not finite."""
    derivatives = likelihood(point.coef + step)
    if derivatives.value - point.at.value >= least_gain and np.isfinite(derivatives.information).all():
        return Point(point.coef + step, derivatives, point.typical)
    return None
