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
    _lower_products(rows, weights, products)
    products += np.tril(products, -1).T
    products[:split, :split] = cross_products(rows.dense, weights)
    return products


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
