"""Variances from the rows' shares of the score, for likelihoods whose information does not give them."""

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.models.likelihood import cross_products


def by_cluster(scores: Floats, cluster: Integers, size: int) -> Floats:
    """The sum of the rows of each cluster, which are numbered from 0 to below `size`."""
    return np.column_stack([np.bincount(cluster, column, size) for column in scores.T])


def sandwich(scores: Floats, inverse: Floats, weights: Floats | None = None) -> Floats:
    """`scores` has a row for each independent unit, and `inverse` is the inverse information."""
    meat = cross_products(np.ascontiguousarray(scores), np.ones(len(scores)) if weights is None else weights)
    return inverse @ meat @ inverse
