"""Maximise Firth's penalized likelihood, for sparse data.

The curvature of the penalised likelihood is the information plus that of the penalty. The first is known exactly. The
second is smaller, and is learnt from the changes in the penalty's gradient (a symmetric rank-one update).
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.models.likelihood import Derivatives, Likelihood
from nestedcc.models.profile_likelihood import Maximiser, NotConverged, Optimum

# The step of the finite differences, in standard errors. Their error is about step^2, plus 1e-16 / step from rounding.
_STEP = 1e-4
_MAX_ITERATIONS, _MAX_HALVINGS = 500, 60
# Limits on the squared distance to the maximum, in standard errors. The error in the value is below that square.
_COEFFICIENTS_CONVERGED, _VALUE_CONVERGED = 1e-20, 1e-9


def penalised_value(derivatives: Derivatives) -> float:
    """Return the log likelihood plus Firth's penalty: half the log determinant of the information (Jeffreys' prior)."""
    sign, log_determinant = np.linalg.slogdet(derivatives.information)
    return float(derivatives.value + log_determinant / 2) if sign > 0 else -math.inf


def firth(likelihood: Likelihood) -> Maximiser:
    """Return a function that maximises the penalised likelihood."""

    def maximiser(start: Floats, fixed: Sequence[int]) -> Optimum:
        free, coef = np.delete(np.arange(len(start)), list(fixed)), start
        at, penalty_gradient = _penalised(likelihood(coef))
        correction, previous = np.zeros_like(at.information), math.inf
        for _ in range(_MAX_ITERATIONS):
            if not math.isfinite(at.value):
                break
            if (step := _newton_step(at.information + correction, at.score, free)) is None:
                correction[:] = 0
                continue
            decrement = float(step @ at.score)
            # Rounding error may keep the coefficients from getting any closer.
            is_exact = len(fixed) > 0 or decrement < _COEFFICIENTS_CONVERGED or decrement >= previous
            if decrement < _VALUE_CONVERGED and is_exact:
                return Optimum(coef + step, at.value + decrement / 2, at)
            step, after, new_gradient = _line_search(likelihood, coef, step, at)
            miss = penalty_gradient - new_gradient - correction @ step
            if abs(miss @ step) > 1e-8 * np.abs(miss * step).sum():
                correction += np.outer(miss, miss) / (miss @ step)
            coef, at, penalty_gradient, previous = coef + step, after, new_gradient, decrement
        raise NotConverged

    return maximiser


def with_finite_differences(likelihood: Likelihood) -> Likelihood:
    """Give a likelihood a `trace_gradient` that takes two evaluations for each coefficient.

    If V is the sum of u u' over some directions u, that gradient is the sum of (dI/du) u, because third derivatives are
    symmetric.
    """

    def evaluate(coef: Floats) -> Derivatives:
        def trace_gradient(matrix: Floats) -> Floats:
            used, gradient = np.flatnonzero(np.diag(matrix)), np.zeros(len(coef))
            directions = np.zeros((len(used), len(coef)))
            directions[:, used] = np.linalg.cholesky(matrix[np.ix_(used, used)]).T
            for direction in directions:
                ahead, behind = (likelihood(coef + sign * _STEP * direction).information for sign in (1, -1))
                gradient += (ahead - behind) @ direction / (2 * _STEP)
            return gradient

        return replace(likelihood(coef), trace_gradient=trace_gradient)

    return evaluate


def _line_search(
    likelihood: Likelihood, coef: Floats, step: Floats, at: Derivatives
) -> tuple[Floats, Derivatives, Floats]:
    """Halve the step until it gains enough. Return it, and the result of `_penalised` after it."""
    for _ in range(_MAX_HALVINGS):
        derivatives, rounding = likelihood(coef + step), 1e-10 + 1e-13 * abs(at.value)
        if penalised_value(derivatives) - at.value >= (step @ at.score) / 4 - rounding:
            after, penalty_gradient = _penalised(derivatives)
            if math.isfinite(after.value):
                return step, after, penalty_gradient
        step = step / 2
    raise NotConverged


def _penalised(derivatives: Derivatives) -> tuple[Derivatives, Floats]:
    """Add the penalty to the value and the score, and also return the penalty's gradient.

    The value is minus infinity if the information is singular.
    """
    assert derivatives.trace_gradient is not None
    try:
        gradient = derivatives.trace_gradient(_inverse(derivatives.information)) / 2
    except np.linalg.LinAlgError:
        gradient = np.full(len(derivatives.score), np.nan)
    value = penalised_value(derivatives) if np.isfinite(gradient).all() else -math.inf
    return replace(derivatives, value=value, score=derivatives.score + gradient), gradient


def _newton_step(curvature: Floats, score: Floats, free: Integers) -> Floats | None:
    """Return the step of the `free` coefficients, or None if the curvature is not positive definite."""
    step = np.zeros(len(score))
    try:
        step[free] = _inverse(curvature[np.ix_(free, free)]) @ score[free]
    except np.linalg.LinAlgError:
        return None
    return step


def _inverse(matrix: Floats) -> Floats:
    """Invert a positive definite matrix, whatever the units of its columns. Any other matrix raises LinAlgError."""
    scale = np.sqrt(np.diag(matrix))
    root = np.linalg.inv(np.linalg.cholesky(matrix / np.outer(scale, scale))) / scale
    if not np.isfinite(root).all():
        raise np.linalg.LinAlgError
    return np.asarray(root.T @ root)
