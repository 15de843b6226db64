"""Maximise Firth's penalized likelihood, for sparse data."""

import math

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.models.likelihood import Derivatives, Likelihood
from nestedcc.models.profile_likelihood import Maximiser, NotConverged

# The step of the finite differences, in standard errors. Their error is about step^2, plus 1e-16 / step from rounding.
_STEP = 1e-4
_GRADIENT_TOLERANCE = 1e-5


def penalised_value(derivatives: Derivatives) -> float:
    """Return the log likelihood plus Firth's penalty: half the log determinant of the information (Jeffreys' prior)."""
    sign, log_determinant = np.linalg.slogdet(derivatives.information)
    return float(derivatives.value + log_determinant / 2) if sign > 0 else -math.inf


def firth(likelihood: Likelihood, null: Derivatives) -> Maximiser:
    """Return a function that maximises the penalised likelihood.

    `null` has the derivatives at zero. Its information matrix must be invertible.
    """
    # SciPy is slow to import, and few studies need it.
    from scipy.optimize import minimize

    def maximiser(start: Floats, fixed: int | None) -> tuple[float, Floats]:
        free = np.flatnonzero(np.arange(len(start)) != fixed)
        if not len(free):
            return penalised_value(likelihood(start)), start
        # In this basis the curvature is about the same in every direction, whatever the units of the columns.
        basis = np.zeros((len(start), len(free)))
        basis[free] = _root_of_inverse(null.of(free).information)

        def loss(step: Floats) -> tuple[float, Floats]:
            value, gradient = _value_and_gradient(likelihood, start + basis @ step)
            return -value, -gradient @ basis

        result = minimize(loss, np.zeros(len(free)), jac=True, method="BFGS", options={"gtol": 1e-9})
        if not (math.isfinite(result.fun) and np.abs(result.jac).max() < _GRADIENT_TOLERANCE):
            raise NotConverged
        return -float(result.fun), start + basis @ result.x

    return maximiser


def _root_of_inverse(information: Floats) -> Floats:
    """Return a matrix R such that R R' is the inverse of the information."""
    scale = np.sqrt(np.diag(information))
    return np.asarray(np.linalg.inv(np.linalg.cholesky(information / np.outer(scale, scale))).T / scale[:, None])


def _value_and_gradient(likelihood: Likelihood, coef: Floats) -> tuple[float, Floats]:
    """Compute the penalised log likelihood and its gradient.

    The gradient of the penalty is half the sum of (dI/du) u over directions u with unit information, where I is the
    information. This holds because third derivatives are symmetric. So finite differences of the information give the
    gradient for any likelihood.
    """
    derivatives = likelihood(coef)
    try:
        directions = _root_of_inverse(derivatives.information).T
    except np.linalg.LinAlgError:
        directions = np.full((1, len(coef)), np.nan)
    if not np.isfinite(directions).all():
        return -math.inf, np.zeros(len(coef))
    gradient = derivatives.score.copy()
    for direction in directions:
        ahead, behind = (likelihood(coef + sign * _STEP * direction).information for sign in (1, -1))
        gradient += (ahead - behind) @ direction / (4 * _STEP)
    return penalised_value(derivatives), gradient
