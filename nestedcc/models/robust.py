"""Compute robust (sandwich) variances from score residuals, for fits whose information does not give the variance."""

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.models.likelihood import cross_products


def by_cluster(scores: Floats, cluster: Integers, size: int) -> Floats:
    """Sum the rows of `scores` within each cluster. The clusters are numbered from 0 to `size` - 1."""
    return np.column_stack([np.bincount(cluster, column, size) for column in scores.T])


def sandwich(scores: Floats, inverse: Floats, weights: Floats | None = None) -> Floats:
    """Compute the sandwich estimate of the covariance.

    `scores` has a row for each independent unit, `inverse` is the inverse information, and `weights` multiplies each
    unit's contribution.
    """
    meat = cross_products(np.ascontiguousarray(scores), np.ones(len(scores)) if weights is None else weights)
    return inverse @ meat @ inverse
