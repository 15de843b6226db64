"""Define the values that a likelihood gives to the solver, and the matrix products used to compute them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import summing_kernel

_BLOCK_ROWS = 128


@dataclass(frozen=True)
class Derivatives:
    """The log likelihood at given coefficients, with its score vector and information matrix.

    The information is a difference of sums. `magnitude` is its diagonal before the subtraction, and shows how much of
    the result may be rounding error.
    """

    value: float
    score: Floats
    information: Floats
    magnitude: Floats

    def of(self, columns: Integers) -> "Derivatives":
        """Return the derivatives with respect to these coefficients only."""
        information = self.information[np.ix_(columns, columns)]
        return Derivatives(self.value, self.score[columns], information, self.magnitude[columns])


Likelihood: TypeAlias = Callable[[Floats], Derivatives]


def sum_derivatives(parts: Iterable[Derivatives], width: int) -> Derivatives:
    """Add up the parts of a likelihood that has `width` coefficients."""
    value, score, information, magnitude = 0.0, np.zeros(width), np.zeros((width, width)), np.zeros(width)
    for part in parts:
        value += part.value
        score += part.score
        information += part.information
        magnitude += part.magnitude
    return Derivatives(value, score, information, magnitude)


def cross_products(matrix: Floats, weights: Floats) -> Floats:
    """Compute X' diag(weights) X.

    BLAS is not used, because it would start its own threads, and its sums would depend on their number.
    """
    width = matrix.shape[1]
    products = np.zeros((width, width))
    _cross_products(matrix, weights, np.empty((width, _BLOCK_ROWS)), np.empty(_BLOCK_ROWS), products)
    return products


@summing_kernel
def _cross_products(matrix: Floats, weights: Floats, block: Floats, weighted: Floats, products: Floats) -> None:
    rows, width = matrix.shape
    for start in range(0, rows, _BLOCK_ROWS):
        size = min(_BLOCK_ROWS, rows - start)
        # Transposing the block makes every product one long loop that can be vectorised.
        for i in range(size):
            for j in range(width):
                block[j, i] = matrix[np.uint64(start + i), j]
        for j in range(width):
            for i in range(size):
                weighted[i] = weights[np.uint64(start + i)] * block[j, i]
            for k in range(j + 1):
                product = 0.0
                for i in range(size):
                    product += weighted[i] * block[k, i]
                products[j, k] += product
    for j in range(width):
        for k in range(j):
            products[k, j] = products[j, k]
