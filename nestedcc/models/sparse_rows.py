"""Hold some rows of a model matrix without the zeros of its indicator columns, and multiply them."""

from typing import NamedTuple

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import summing_kernel
from nestedcc.models.likelihood import cross_products


class SparseRows(NamedTuple):
    """Centred rows of a model matrix, whose first columns are dense and whose other columns hold only -1, 0 and 1.

    Attributes:
        dense: The dense columns.
        edges: The entries of row i that are not zero in the other columns are edges[i]:edges[i + 1].
        columns: The column of each entry. These increase within a row.
        signs: The value of each entry.
        width: The number of all columns.
    """

    dense: Floats
    edges: Integers
    columns: Integers
    signs: Floats
    width: int


def sparse_cross_products(rows: SparseRows, weights: Floats) -> Floats:
    """Compute X' diag(weights) X."""
    products, split = np.zeros((rows.width, rows.width)), rows.dense.shape[1]
    if len(rows.columns):
        _lower_products(rows, weights, products)
        products += np.tril(products, -1).T
    products[:split, :split] = cross_products(rows.dense, weights)
    return products


def from_dense(matrix: Floats) -> SparseRows:
    """Treat all the columns of a matrix as dense."""
    edges = np.zeros(len(matrix) + 1, np.int32)
    return SparseRows(np.ascontiguousarray(matrix), edges, edges[:0], np.empty(0), matrix.shape[1])


def third_moments(rows: SparseRows, expected: Floats, matrix: Floats) -> Floats:
    """Compute these rows' part of the sum over risk sets of E[(x - m) (x - m)' V (x - m)], without 2 m (m' V m).

    Here m is a risk set's mean, and V is the symmetric `matrix`. That sum is the gradient of the trace of V I. The
    first column of `expected` has each row's probabilities of being the case, summed over its risk sets. The other
    columns have the sum of those probabilities multiplied by m.
    """
    total = np.zeros(rows.width)
    _third_moments(rows, expected, np.ascontiguousarray(matrix), np.empty(rows.width), total)
    return total


def third_moments_of_means(means: Floats, weights: Floats, matrix: Floats) -> Floats:
    """Compute the weighted sum of 2 m (m' V m) that `third_moments` leaves out."""
    return third_moments(from_dense(means), np.column_stack([2 * weights, np.zeros_like(means)]), matrix)


def as_dense(rows: SparseRows) -> Floats:
    """Return the rows as an ordinary matrix."""
    matrix = np.zeros((len(rows.dense), rows.width))
    matrix[:, : rows.dense.shape[1]] = rows.dense
    matrix[np.repeat(np.arange(len(matrix)), np.diff(rows.edges)), rows.columns] = rows.signs
    return matrix


@summing_kernel
def _lower_products(rows: SparseRows, weights: Floats, products: Floats) -> None:
    """Add the products of each sparse column with itself and with the columns before it."""
    for i in range(len(weights)):
        first = np.uint64(rows.edges[i])
        for entry in range(first, np.uint64(rows.edges[i + 1])):
            column, weight = np.uint64(rows.columns[entry]), weights[i] * rows.signs[entry]
            for j in range(rows.dense.shape[1]):
                products[column, j] += weight * rows.dense[i, j]
            for other in range(first, entry + np.uint64(1)):
                products[column, np.uint64(rows.columns[other])] += weight * rows.signs[other]


@summing_kernel
def _third_moments(rows: SparseRows, expected: Floats, matrix: Floats, product: Floats, total: Floats) -> None:
    """Add x (u h - 2 e' V x) - e h to `total` for each row x, where (u, e) is its row of `expected` and h = x' V x."""
    for i in range(len(expected)):
        entries = range(np.uint64(rows.edges[i]), np.uint64(rows.edges[i + 1]))
        for k in range(len(product)):
            product[k] = 0.0
        for j in range(rows.dense.shape[1]):
            value = rows.dense[i, j]
            for k in range(len(product)):
                product[k] += value * matrix[j, k]
        for entry in entries:
            value, column = rows.signs[entry], np.uint64(rows.columns[entry])
            for k in range(len(product)):
                product[k] += value * matrix[column, k]
        leverage = crossed = 0.0
        for j in range(rows.dense.shape[1]):
            leverage += rows.dense[i, j] * product[j]
        for entry in entries:
            leverage += rows.signs[entry] * product[np.uint64(rows.columns[entry])]
        for k in range(len(product)):
            crossed += expected[i, k + 1] * product[k]
            total[k] -= expected[i, k + 1] * leverage
        factor = expected[i, 0] * leverage - 2 * crossed
        for j in range(rows.dense.shape[1]):
            total[j] += factor * rows.dense[i, j]
        for entry in entries:
            total[np.uint64(rows.columns[entry])] += factor * rows.signs[entry]
