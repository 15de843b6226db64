"""A model's values in the order in which a fit visits them, each column in no more bytes than it needs."""

from dataclasses import dataclass

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import kernel

_BLOCK_ROWS = 64


@dataclass(frozen=True)
class CompactMatrix:
    """`columns` gives the model's column for each of `quantities`, and then for each of `indicators`.

    No likelihood here changes when a whole risk set is shifted, so row i comes less centres[group[i]]. Centred, a
    covariate near 20,000,000 keeps its digits, and one that is constant in its group is exactly zero.
    """

    quantities: Floats
    indicators: Integers
    columns: Integers
    group: Integers
    centres: Floats

    def fill(self, values: Floats, target: Integers) -> None:
        """`values` has an array for each column of the model. Their i-th go to row target[i], unless that is -1."""
        _scatter(values, target, self.columns, self.quantities, self.indicators)

    def rows(self, part: slice, coef: Floats) -> tuple[Floats, Floats]:
        """The rows, and a column of their products with `coef`."""
        group = self.group[part]
        rows, products = np.empty((len(group), len(self.columns))), np.empty((len(group), 1))
        _centre(self.quantities[part], self.indicators[part], self.columns, group, self.centres, coef, rows, products)
        return rows, products

    def values(self, part: slice) -> Floats:
        return self.rows(part, np.zeros(len(self.columns)))[0]


@kernel
def _scatter(values: Floats, target: Integers, columns: Integers, quantities: Floats, indicators: Integers) -> None:
    wide = quantities.shape[1]
    for i in range(len(target)):
        if target[i] >= 0:
            row = np.uint64(target[i])
            for j in range(wide):
                quantities[row, j] = values[np.uint64(columns[j]), i]
            for j in range(indicators.shape[1]):
                indicators[row, j] = values[np.uint64(columns[wide + j]), i] == 1


@kernel
def _centre(
    quantities: Floats,
    indicators: Integers,
    columns: Integers,
    group: Integers,
    centres: Floats,
    coef: Floats,
    rows: Floats,
    products: Floats,
) -> None:
    wide = quantities.shape[1]
    # A block at a time, so that each column is one long loop over rows that the cache still holds.
    for start in range(0, len(rows), _BLOCK_ROWS):
        block = range(np.uint64(start), np.uint64(min(start + _BLOCK_ROWS, len(rows))))
        for i in block:
            products[i, 0] = 0.0
        for j in range(len(columns)):
            column, factor = np.uint64(columns[j]), coef[columns[j]]
            if j < wide:
                for i in block:
                    rows[i, column] = value = quantities[i, j] - centres[np.uint64(group[i]), column]
                    products[i, 0] += factor * value
            else:
                for i in block:
                    rows[i, column] = value = indicators[i, np.uint64(j - wide)] - centres[np.uint64(group[i]), column]
                    products[i, 0] += factor * value
