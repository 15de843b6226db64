"""From a likelihood to a Fit: what can be estimated is, and the rest is named."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.errors import InputError
from nestedcc.models.aliasing import find_aliasing
from nestedcc.models.display import INFINITE
from nestedcc.models.firth import firth, penalised_value
from nestedcc.models.fit import Fit, with_covariance
from nestedcc.models.likelihood import Derivatives, Likelihood
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.newton import Maximum, Point, is_dispensable, maximise
from nestedcc.models.profile_likelihood import Maximiser, NotConverged, Profile, unpenalised

# Finding the direction of a runaway coefficient costs a few passes over the data.
_MOST_DIRECTIONS = 50

# From all coefficients, the places of the fitted ones, and their inverse information, to their covariance.
Variance: TypeAlias = Callable[[Floats, Integers, Floats], Floats]


@dataclass(frozen=True)
class Inference:
    """The confidence level, and whether to take Firth's penalty and intervals from the profile."""

    level: float
    firth: bool = False
    profile: bool = False


class _Restricted:
    """The likelihood of the `fitted` columns, with the others held at their values in `coef`."""

    def __init__(self, likelihood: Likelihood, fitted: Flags, coef: Floats) -> None:
        self._likelihood, self._coef = likelihood, coef
        self.free = np.flatnonzero(fitted)

    def __call__(self, coef: Floats) -> Derivatives:
        return self._likelihood(self.in_full(coef)).of(self.free)

    def in_full(self, coef: Floats) -> Floats:
        full = self._coef.copy()
        full[self.free] = coef
        return full

    def maximum(self, at: Derivatives, typical: Floats) -> Maximum | None:
        """Start from `coef`, where the whole likelihood is `at`."""
        return maximise(self, Point(self._coef[self.free], at.of(self.free), typical[self.free]))


# A step that overflows gives no finite likelihood, and is halved.
@np.errstate(all="ignore")
def estimate(
    likelihood: Likelihood,
    design: ModelMatrix,
    counts: dict[str, int],
    measure: str,
    inference: Inference,
    variance: Variance | None = None,
) -> Fit:
    """`likelihood` takes a coefficient for each column of the design's matrix, the offset's included."""
    size = len(design.columns)
    null_coef = (np.arange(design.width) >= size).astype(np.float64)
    null = likelihood(null_coef)
    # A large offset can hide the variation of a column.
    even = likelihood(np.zeros(design.width)) if design.has_offset else null
    if not np.isfinite(even.information).all():
        raise InputError("The model's values are so large that their squares overflow. Give them in larger units.")

    aliasing = find_aliasing(even, design.columns)
    model = _Restricted(likelihood, aliasing.fitted, null_coef)
    maximum = model.maximum(null, even.magnitude) if len(model.free) and not inference.firth else None
    if maximum and not aliasing.fitted.all():
        # So can one wild row, until the fit has ruled it out. True collinearity holds at any coefficients.
        reached = model.in_full(maximum.coef)
        at = likelihood(reached)
        again = find_aliasing(at, design.columns)
        if (again.fitted >= aliasing.fitted).all() and (again.fitted > aliasing.fitted).any():
            aliasing, model = again, _Restricted(likelihood, again.fitted, reached)
            maximum = model.maximum(at, even.magnitude)

    free, notes = model.free, aliasing.notes
    coef, covariance = np.full(size, np.nan), np.full((size, size), np.nan)
    statistics: dict[str, float | None] = dict.fromkeys(["likelihood ratio", "wald", "score"])
    value, null_value = np.nan if len(free) else null.value, null.value
    maximiser = unpenalised(model, even.magnitude[free])
    if inference.firth and len(free):
        maximiser, null_value = firth(model, even.of(free)), penalised_value(null.of(free))
        maximum = _penalised_maximum(maximiser, model, even.magnitude[free])
    if maximum:
        coef[free], covariance[np.ix_(free, free)] = maximum.coef, maximum.point.covariance
        notes = {int(free[k]): note for k, note in _separation(maximum, model).items()} | notes
        value = maximum.point.at.value
        statistics = _tests(maximum, Point(null_coef[free], null.of(free), even.magnitude[free]), null_value)
    elif counts["cases"]:
        notes = dict.fromkeys(free.tolist(), "not estimable: the fit did not converge") | notes
    else:
        notes = dict.fromkeys(range(size), "not estimable: no case has both a control and values for the model")

    withheld, profiled = list(notes), None
    if maximum and inference.profile:
        # An infinite coefficient still has one finite limit.
        shown = [k for k, column in enumerate(free.tolist()) if notes.get(column, INFINITE).startswith(INFINITE)]
        profiled = np.full((size, 3), np.nan)
        for k in shown:
            with suppress(NotConverged):
                profiled[free[k]] = _profiled(maximiser, maximum, k, inference.level)
    coef[withheld] = covariance[withheld, :] = covariance[:, withheld] = np.nan
    fit = Fit(
        terms=[column.name for column in design.columns],
        coef=coef,
        covariance=covariance,
        log_likelihood=float(value),
        null_log_likelihood=float(null_value),
        counts=counts,
        _notes=[notes.get(k) for k in range(size)],
        _statistics=statistics,
        _df=len(free),
        _measure=measure,
        _level=inference.level,
        _profiled=profiled,
    )
    if maximum is None or variance is None:
        return fit
    robust = np.full((size, size), np.nan)
    robust[np.ix_(free, free)] = variance(model.in_full(maximum.coef), free, maximum.point.covariance)
    return with_covariance(fit, robust)


def _penalised_maximum(maximiser: Maximiser, model: _Restricted, typical: Floats) -> Maximum | None:
    """Its point has the penalised value, and the information of the likelihood itself."""
    try:
        value, coef = maximiser(np.zeros(len(typical)), None)
    except NotConverged:
        return None
    return Maximum(coef, Point(coef, replace(model(coef), value=value), typical), np.zeros(len(coef), np.bool_))


def _profiled(maximiser: Maximiser, maximum: Maximum, k: int, level: float) -> tuple[float, float, float]:
    """The two limits, and the p-value."""
    profile, coef = Profile(maximiser, maximum.coef, maximum.point.at.value, k), float(maximum.coef[k])
    if maximum.runaway[k]:
        ends = [profile.limit(level, -coef / 2), np.copysign(np.inf, coef)]
    else:
        ends = [profile.limit(level, sign * 2.1 * np.sqrt(maximum.point.variance[k])) for sign in (-1, 1)]
    return min(ends), max(ends), profile.p_value()


def _tests(maximum: Maximum, null: Point, null_value: float) -> dict[str, float | None]:
    at = maximum.point.at
    return {
        "likelihood ratio": max(2 * (at.value - null_value), 0.0),
        "wald": None if maximum.runaway.any() else float(maximum.coef @ at.information @ maximum.coef),
        "score": None if null.flat.any() else null.decrement,
    }


def _separation(maximum: Maximum, likelihood: Likelihood) -> dict[int, str]:
    runaway = np.flatnonzero(maximum.runaway).tolist()
    notes = {}
    for k in runaway:
        if len(runaway) > _MOST_DIRECTIONS:
            notes[k] = "not estimable: under separation, it is infinite or undetermined"
        elif len(runaway) > 1 and is_dispensable(likelihood, maximum, k):
            notes[k] = "not estimable: under separation, it may be anything, infinite included"
        else:
            limit = "infinity" if maximum.coef[k] > 0 else "zero"
            notes[k] = f"{INFINITE}: the ratio tends to {limit}"
    return notes
