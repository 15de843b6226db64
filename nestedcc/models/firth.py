"""Firth's penalized likelihood, for sparse data."""

import math

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.models.likelihood import Derivatives, Likelihood
from nestedcc.models.profile_likelihood import Maximiser, NotConverged

# In standard errors. Its square is about the error of a difference, and rounding adds 1e-16 over it.
_NUDGE = 1e-4

_LEVEL_ENOUGH = 1e-5


def penalised_value(at: Derivatives) -> float:
    """With half the log determinant of the information, which is Jeffreys' prior."""
    sign, log_determinant = np.linalg.slogdet(at.information)
    return float(at.value + log_determinant / 2) if sign > 0 else -math.inf


def firth(likelihood: Likelihood, null: Derivatives) -> Maximiser:
    """`null` is the likelihood at zero, whose information must have an inverse."""
    # Slow to import, and few studies need it.
    from scipy.optimize import minimize

    def maximiser(start: Floats, held: int | None) -> tuple[float, Floats]:
        free = np.flatnonzero(np.arange(len(start)) != held)
        if not len(free):
            return penalised_value(likelihood(start)), start
        # In these directions the likelihood is about round, whatever the columns' units.
        basis = np.zeros((len(start), len(free)))
        basis[free] = _root_of_inverse(null.of(free).information)

        def loss(step: Floats) -> tuple[float, Floats]:
            value, gradient = _with_gradient(likelihood, start + basis @ step)
            return -value, -gradient @ basis

        found = minimize(loss, np.zeros(len(free)), jac=True, method="BFGS", options={"gtol": 1e-9})
        if not (math.isfinite(found.fun) and np.abs(found.jac).max() < _LEVEL_ENOUGH):
            raise NotConverged
        return -float(found.fun), start + basis @ found.x

    return maximiser


def _root_of_inverse(information: Floats) -> Floats:
    scale = np.sqrt(np.diag(information))
    return np.asarray(np.linalg.inv(np.linalg.cholesky(information / np.outer(scale, scale))).T / scale[:, None])


def _with_gradient(likelihood: Likelihood, coef: Floats) -> tuple[float, Floats]:
    """The penalty's gradient is half the sum, over directions u with unit information, of (dI/du) u.

    That holds because third derivatives are symmetric. Differences of the information then serve any likelihood.
    """
    at = likelihood(coef)
    try:
        directions = _root_of_inverse(at.information).T
    except np.linalg.LinAlgError:
        directions = np.full((1, len(coef)), np.nan)
    if not np.isfinite(directions).all():
        return -math.inf, np.zeros(len(coef))
    gradient = at.score.copy()
    for direction in directions:
        ahead, behind = (likelihood(coef + sign * _NUDGE * direction).information for sign in (1, -1))
        gradient += (ahead - behind) @ direction / (4 * _NUDGE)
    return penalised_value(at), gradient
