"""Maximise a likelihood and build the `Fit`, with a note for each term that cannot be estimated."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Literal, TypeAlias

import numpy as np

from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.errors import InputError
from nestedcc.models.aliasing import find_aliasing
from nestedcc.models.display import TO_INFINITY, TO_ZERO
from nestedcc.models.firth import firth, penalised_value
from nestedcc.models.fit import Fit, with_covariance
from nestedcc.models.joint_tests import ChiSquare, LikelihoodRatioTests
from nestedcc.models.likelihood import Derivatives, Likelihood
from nestedcc.models.model_matrix import Column, ModelMatrix
from nestedcc.models.newton import Maximum, Point, is_dispensable, maximise, try_step
from nestedcc.models.profile_likelihood import Maximiser, NotConverged, Optimum, Profile, unpenalised

# Finding the direction in which a coefficient diverges costs a few passes over the data.
_MAX_DIRECTIONS = 50

# Computes the covariance of the fitted coefficients from all coefficients, the fitted indexes and inverse information.
Variance: TypeAlias = Callable[[Floats, Integers, Floats], Floats]


@dataclass(frozen=True)
class Inference:
    """The options for inference.

    Attributes:
        level: The confidence level.
        firth: Whether to apply Firth's penalty.
        profile: Whether to take confidence intervals and p-values from the profile likelihood.
        model_based: Whether to keep the inverse information as the covariance, although a robust one is computed.
        start: An estimate of the coefficients, such as that from a sample, from which the search needs fewer steps.
        joint_tests: Which joint tests may be asked for: those of the factors and splines, or those of any coefficients.
            The fit then keeps its data in memory, for likelihood-ratio tests.
    """

    level: float
    firth: bool = False
    profile: bool = False
    model_based: bool = False
    start: Floats | None = None
    joint_tests: Literal["terms", "all"] | None = None


class _Restricted:
    """The likelihood as a function of the `fitted` columns only, with the others fixed at their values in `coef`."""

    def __init__(self, likelihood: Likelihood, fitted: Flags, coef: Floats) -> None:
        self._likelihood, self._coef = likelihood, coef
        self.free = np.flatnonzero(fitted)

    def __call__(self, coef: Floats) -> Derivatives:
        return self._likelihood(self.expand(coef)).of(self.free)

    def expand(self, coef: Floats) -> Floats:
        """Return all the coefficients, given the free ones."""
        full = self._coef.copy()
        full[self.free] = coef
        return full

    def maximum(self, at: Derivatives, typical: Floats, guess: Floats | None = None) -> Maximum | None:
        """Maximise the likelihood, starting from `coef`, or from the `guess` if the likelihood is higher there.

        `at` has the derivatives of the full likelihood at `coef`.
        """
        start = Point(self._coef[self.free], at.of(self.free), typical[self.free])
        step = np.zeros(0) if guess is None else np.nan_to_num(guess[self.free] - start.coef)
        if step.any() and (closer := try_step(self, start, step, 0.0)):
            start = start if closer.flat.any() else closer
        return maximise(self, start)


# Overflow is harmless here: a step whose likelihood is not finite is halved.
@np.errstate(all="ignore")
def estimate(
    likelihood: Likelihood,
    matrix: ModelMatrix,
    counts: dict[str, int],
    measure: str,
    inference: Inference,
    variance: Variance | None = None,
) -> Fit:
    """Estimate every coefficient that can be estimated, and give the reason for each of the others.

    `likelihood` takes a coefficient for each column of the model matrix, including the offset. `counts` and `measure`
    are passed on to the `Fit`. Without `variance`, the covariance is the inverse information.
    """
    size = len(matrix.columns)
    null_coef = (np.arange(matrix.width) >= size).astype(np.float64)
    null = likelihood(null_coef)
    # A large offset can hide the variation of a column.
    at_zero = likelihood(np.zeros(matrix.width)) if matrix.has_offset else null
    if not np.isfinite(at_zero.information).all():
        raise InputError("The model's values are so large that their squares overflow. Give them in larger units.")

    aliasing = find_aliasing(at_zero, matrix.columns)
    model = _Restricted(likelihood, aliasing.fitted, null_coef)
    maximum = (
        model.maximum(null, at_zero.magnitude, inference.start) if len(model.free) and not inference.firth else None
    )
    if maximum and not aliasing.fitted.all():
        # So can one outlier, until the fit gives it no weight. True collinearity holds at any coefficients.
        reached = model.expand(maximum.coef)
        at_maximum = likelihood(reached)
        rechecked = find_aliasing(at_maximum, matrix.columns)
        if (rechecked.fitted >= aliasing.fitted).all() and (rechecked.fitted > aliasing.fitted).any():
            aliasing, model = rechecked, _Restricted(likelihood, rechecked.fitted, reached)
            maximum = model.maximum(at_maximum, at_zero.magnitude)

    free, notes = model.free, aliasing.notes
    coef, covariance = np.full(size, np.nan), np.full((size, size), np.nan)
    statistics: dict[str, float | None] = dict.fromkeys(["likelihood ratio", "wald", "score"])
    value, null_value = np.nan if len(free) else null.value, null.value
    maximiser = unpenalised(model, at_zero.magnitude[free])
    if inference.firth and len(free):
        maximiser, null_value = firth(model), penalised_value(null.of(free))
        maximum = _penalised_maximum(maximiser, model, at_zero.magnitude[free])
    if maximum:
        coef[free], covariance[np.ix_(free, free)] = maximum.coef, maximum.point.covariance
        notes = {int(free[k]): note for k, note in _separation_notes(maximum, model).items()} | notes
        value = maximum.point.at.value
        statistics = _chi_squares(maximum, Point(null_coef[free], null.of(free), at_zero.magnitude[free]), null_value)
    elif counts["cases"]:
        notes = dict.fromkeys(free.tolist(), "not estimable: the fit did not converge") | notes
    else:
        notes = dict.fromkeys(range(size), "not estimable: no case has both a control and values for the model")

    withheld, profiled = list(notes), None
    if maximum and inference.profile:
        # An infinite coefficient still has one finite limit.
        reported = [k for k, column in enumerate(free.tolist()) if notes.get(column) in (None, TO_INFINITY, TO_ZERO)]
        profiled = np.full((size, 3), np.nan)
        for k in reported:
            with suppress(NotConverged):
                profiled[free[k]] = _profile_interval(maximiser, maximum, k, inference.level)
    coef[withheld] = covariance[withheld, :] = covariance[:, withheld] = np.nan
    fit = Fit(
        terms=[column.name for column in matrix.columns],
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
        _references=tuple(matrix.references),
        _sample_statistics=matrix.statistics,
        _profiled=profiled,
        _fitted=tuple(free.tolist()),
    )
    if inference.joint_tests:
        fit = replace(fit, _joint_terms=(joint_terms := matrix.joint_terms))
        if maximum and (joint_terms or inference.joint_tests == "all"):
            refit = partial(_likelihood_ratio, likelihood, matrix.columns, at_zero, model, maximum, inference.firth)
            fit = replace(fit, _likelihood_ratio=LikelihoodRatioTests(refit, list(joint_terms.values())))
    if maximum is None or variance is None:
        return fit
    robust = np.full((size, size), np.nan)
    robust[np.ix_(free, free)] = variance(model.expand(maximum.coef), free, maximum.point.covariance)
    adjusted = with_covariance(fit, robust)
    return replace(fit, _robust_se=adjusted.se) if inference.model_based else adjusted


@np.errstate(all="ignore")
def _likelihood_ratio(
    likelihood: Likelihood,
    columns: list[Column],
    at_zero: Derivatives,
    model: _Restricted,
    maximum: Maximum,
    is_penalised: bool,
    positions: Sequence[int],
) -> ChiSquare:
    """Fit the model again with the coefficients at these positions fixed at zero, and compare the two likelihoods."""
    others, fitted = np.delete(np.arange(len(columns)), list(positions)), np.zeros(len(columns), np.bool_)
    # A column that was collinear with the tested ones may now take their place.
    fitted[others] = find_aliasing(at_zero.of(others), [columns[k] for k in others]).fitted
    if (df := len(model.free) - int(fitted.sum())) <= 0:
        return ChiSquare(None, 0)
    null_coef, value = model.expand(np.zeros(len(model.free))), None
    if is_penalised:
        # The penalty stays that of the full model, as in R's logistf.
        fixed = np.flatnonzero(np.isin(model.free, positions)).tolist()
        with suppress(NotConverged):
            value = firth(model)(np.zeros(len(model.free)), fixed).value if len(fixed) == df else None
    elif not fitted.any():
        value = likelihood(null_coef).value
    else:
        guess = None if maximum.diverged.any() else model.expand(maximum.coef)
        reduced = _Restricted(likelihood, fitted, null_coef).maximum(likelihood(null_coef), at_zero.magnitude, guess)
        value = reduced.point.at.value if reduced else None
    return ChiSquare(None if value is None else max(2 * float(maximum.point.at.value - value), 0.0), df)


def _penalised_maximum(maximiser: Maximiser, model: _Restricted, typical: Floats) -> Maximum | None:
    """Maximise Firth's penalised likelihood, or return None if that does not converge.

    The point of the result has the penalised value, but the information of the unpenalised likelihood.
    """
    try:
        optimum = maximiser(np.zeros(len(typical)), ())
    except NotConverged:
        return None
    point = Point(optimum.coef, replace(model(optimum.coef), value=optimum.value), typical)
    return Maximum(optimum.coef, point, np.zeros(len(typical), np.bool_))


def _profile_interval(maximiser: Maximiser, maximum: Maximum, k: int, level: float) -> tuple[float, float, float]:
    """Return the lower limit, the upper limit and the p-value of coefficient k, from its profile likelihood."""
    peak, coef = Optimum(maximum.coef, maximum.point.at.value, maximum.point.at), float(maximum.coef[k])
    profile = Profile(maximiser, peak, maximum.point.typical, k)
    wald = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(maximum.point.variance[k])
    if maximum.diverged[k]:
        limits = [profile.limit(level, -coef / 2), np.copysign(np.inf, coef)]
    else:
        limits = [profile.limit(level, sign * wald) for sign in (-1, 1)]
    return min(limits), max(limits), profile.p_value()


def _chi_squares(maximum: Maximum, null: Point, null_value: float) -> dict[str, float | None]:
    """Compute the statistics of the tests that all coefficients are zero, with None for a test that does not apply."""
    at = maximum.point.at
    return {
        "likelihood ratio": max(2 * (at.value - null_value), 0.0),
        "wald": None if maximum.diverged.any() else float(maximum.coef @ at.information @ maximum.coef),
        "score": None if null.flat.any() else null.decrement,
    }


def _separation_notes(maximum: Maximum, likelihood: Likelihood) -> dict[int, str]:
    """Write a note for each coefficient that diverges under separation, with its direction if that is known."""
    diverged = np.flatnonzero(maximum.diverged).tolist()
    notes = {}
    for k in diverged:
        if len(diverged) > _MAX_DIRECTIONS:
            notes[k] = "not estimable: under separation, it has no finite estimate"
        elif len(diverged) > 1 and is_dispensable(likelihood, maximum, k):
            notes[k] = "not estimable: under separation, it may be anything, infinite included"
        else:
            notes[k] = TO_INFINITY if maximum.coef[k] > 0 else TO_ZERO
    return notes
