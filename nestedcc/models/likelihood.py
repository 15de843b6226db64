"""Define the values that a likelihood gives to the solver, and the matrix products used to compute them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import summing_kernel
from nestedcc.core.threads import in_parallel

_BLOCK_ROWS = 128


@dataclass(frozen=True)
class Derivatives:
    """The log likelihood at given coefficients, with its score vector and information matrix.

    The information is a difference of sums. `magnitude` is its diagonal before the subtraction, and shows how much of
    the result may be rounding error.

    Firth's penalty needs third derivatives too. Given a symmetric matrix V, `trace_gradient` computes the gradient of
    the trace of V I, where I is the information. A likelihood that cannot be penalised has no such function.
    """

    value: float
    score: Floats
    information: Floats
    magnitude: Floats
    trace_gradient: Callable[[Floats], Floats] | None = None

    def of(self, columns: Integers) -> "Derivatives":
        """Return the derivatives with respect to these coefficients only."""

        def trace_gradient(matrix: Floats) -> Floats:
            full = np.zeros_like(self.information)
            full[np.ix_(columns, columns)] = matrix
            return _trace_gradient(full, self)[columns]

        information = self.information[np.ix_(columns, columns)]
        return Derivatives(self.value, self.score[columns], information, self.magnitude[columns], trace_gradient)


Likelihood: TypeAlias = Callable[[Floats], Derivatives]


def sum_derivatives(parts: Sequence[Derivatives], width: int) -> Derivatives:
    """Add up the parts of a likelihood that has `width` coefficients."""
    value, score, information, magnitude = 0.0, np.zeros(width), np.zeros((width, width)), np.zeros(width)
    for part in parts:
        value += part.value
        score += part.score
        information += part.information
        magnitude += part.magnitude

    def trace_gradient(matrix: Floats) -> Floats:
        return sum(in_parallel(partial(_trace_gradient, matrix), parts), np.zeros(width))

    return Derivatives(value, score, information, magnitude, trace_gradient)


def _trace_gradient(matrix: Floats, derivatives: Derivatives) -> Floats:
    assert derivatives.trace_gradient is not None
    return derivatives.trace_gradient(matrix)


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
