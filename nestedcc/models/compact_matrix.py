"""Store a model matrix compactly, with its rows in the order in which a fit visits them."""

from dataclasses import dataclass

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import kernel

_BLOCK_ROWS = 64


@dataclass(frozen=True)
class CompactMatrix:
    """A model matrix that stores each indicator in one byte, and centres its rows as they are read.

    Row i is returned with centres[group[i]] subtracted. No likelihood in this package changes when a whole risk set is
    shifted. After centring, a covariate near 20,000,000 keeps its precision, and one that is constant within its group
    is exactly zero.

    Attributes:
        quantities: The columns that are stored as floats.
        indicators: The 0/1 columns.
        columns: The index in the model of each column of `quantities`, and then of each column of `indicators`.
        group: The group of each row.
        centres: A row of values to subtract for each group.
    """

    quantities: Floats
    indicators: Integers
    columns: Integers
    group: Integers
    centres: Floats

    def fill(self, values: Floats, target: Integers) -> None:
        """Store `values`, which has an array for each column of the model.

        Element i of each array goes to row target[i], or is skipped if target[i] is -1.
        """
        _scatter(values, target, self.columns, self.quantities, self.indicators)

    def rows(self, part: slice, coef: Floats) -> tuple[Floats, Floats]:
        """Return these rows, centred, and a single column with their products with `coef`."""
        group = self.group[part]
        rows, products = np.empty((len(group), len(self.columns))), np.empty((len(group), 1))
        _centre(self.quantities[part], self.indicators[part], self.columns, group, self.centres, coef, rows, products)
        return rows, products

    def values(self, part: slice) -> Floats:
        """Return these rows, centred."""
        return self.rows(part, np.zeros(len(self.columns)))[0]


@kernel
def _scatter(values: Floats, target: Integers, columns: Integers, quantities: Floats, indicators: Integers) -> None:
    """Copy values into their target rows, for `CompactMatrix.fill`."""
    split = quantities.shape[1]
    for i in range(len(target)):
        if target[i] >= 0:
            row = np.uint64(target[i])
            for j in range(split):
                quantities[row, j] = values[np.uint64(columns[j]), i]
            for j in range(indicators.shape[1]):
                indicators[row, j] = values[np.uint64(columns[split + j]), i] == 1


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
    """Fill `rows` and `products`, for `CompactMatrix.rows`."""
    split = quantities.shape[1]
    # Working in blocks makes each column one long loop over rows that are still in the processor's cache.
    for start in range(0, len(rows), _BLOCK_ROWS):
        block = range(np.uint64(start), np.uint64(min(start + _BLOCK_ROWS, len(rows))))
        for i in block:
            products[i, 0] = 0.0
        for j in range(len(columns)):
            column, factor = np.uint64(columns[j]), coef[columns[j]]
            if j < split:
                for i in block:
                    rows[i, column] = value = quantities[i, j] - centres[np.uint64(group[i]), column]
                    products[i, 0] += factor * value
            else:
                for i in block:
                    rows[i, column] = value = indicators[i, np.uint64(j - split)] - centres[np.uint64(group[i]), column]
                    products[i, 0] += factor * value
