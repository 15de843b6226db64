"""Store a model matrix compactly, with its rows in the order in which a fit visits them."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from nestedcc.core.arrays import Flags, Floats, Integers, inverse
from nestedcc.core.compiled import kernel, summing_kernel
from nestedcc.models.sparse_rows import SparseRows, as_dense

_Words = NDArray[np.uint32]
_WORD_BITS = 32
# With up to this many indicators, adding their zeros is faster than looping over a varying number of entries.
_MAX_DENSE_INDICATORS = 8


class CompactMatrix:
    """A model matrix that stores each indicator (0/1 column) in one bit, and centres each row on its group.

    No likelihood in this package changes when a whole risk set is shifted. After centring, a covariate near 20,000,000
    keeps its precision, and one that is constant within its group is exactly zero. An indicator is centred on 0 or 1,
    so most of its values are then zero, and cost nothing.

    Args:
        is_indicator: Marks the model's indicator columns.
        group: The group of each row.
        centres: A row of values to subtract for each group.

    Attributes:
        order: The model's columns in the order in which they are stored: first the quantities, and then the indicators.
        position: The position of each of the model's columns in that order.
        quantities: The centred values of the columns that are not indicators.
    """

    def __init__(self, is_indicator: Flags, group: Integers, centres: Floats) -> None:
        self.order = np.argsort(is_indicator, kind="stable")
        self.position, self._group = inverse(self.order), group.astype(np.int32, copy=False)
        self._centres = np.ascontiguousarray(centres[:, ~is_indicator])
        self._centre_bits = _packed(list(centres[:, is_indicator].T == 1), len(centres))
        self.quantities = np.empty((len(group), self._centres.shape[1]))
        self._bits = np.empty((len(group), len(self._centre_bits)), np.uint32)

    def fill(self, quantities: Floats, indicators: list[Flags], target: Integers) -> None:
        """Store an array for each column. Element i of each goes to row target[i], or is skipped if that is -1."""
        _scatter(quantities, _packed(indicators, len(target)), target, self.quantities, self._bits)

    def centre(self, part: slice) -> None:
        """Centre these rows after they have been filled. Here the groups are read in order, which is much faster."""
        _centre(self._group[part], self._centres, self._centre_bits, self.quantities[part], self._bits[part])

    def rows(self, part: slice, coef: Floats) -> tuple[SparseRows, Floats]:
        """Return these rows with their columns in the stored `order`, and their linear predictors."""
        bits, dense, group, size = self._bits[part], self.quantities[part], self._group[part], 0
        if len(coef) - dense.shape[1] > _MAX_DENSE_INDICATORS:
            size = int(np.bitwise_count(bits).sum())
        elif bits.size:
            dense = np.empty((len(bits), len(coef)))
            _expand(self.quantities[part], bits, group, self._centre_bits, dense)
            bits = np.empty((len(bits), 0), np.uint32)
        edges, predictors = np.empty(len(bits) + 1, np.int32), np.empty(len(bits))
        rows = SparseRows(dense, edges, np.empty(size, np.int32), np.empty(size), len(coef))
        _unpack(bits, group, self._centre_bits, coef[self.order], rows, predictors)
        return rows, predictors

    def values(self, part: slice) -> Floats:
        """Return these rows as an ordinary matrix, with the model's order of columns."""
        return as_dense(self.rows(part, np.zeros(len(self.order)))[0]).take(self.position, axis=1)


def _packed(indicators: list[Flags], rows: int) -> _Words:
    """Pack indicators into the bits of words. The result has an array for each word."""
    words = np.zeros((-(-len(indicators) // _WORD_BITS), rows), np.uint32)
    for k, flags in enumerate(indicators):
        _set_bit(np.ascontiguousarray(flags), k % _WORD_BITS, words[k // _WORD_BITS])
    return words


@kernel
def _set_bit(flags: Flags, bit: int, words: _Words) -> None:
    for i in range(len(flags)):
        words[i] |= np.uint32(flags[i]) << bit


@kernel
def _scatter(values: Floats, words: _Words, target: Integers, quantities: Floats, bits: _Words) -> None:
    for i in range(len(target)):
        if target[i] >= 0:
            row = np.uint64(target[i])
            for j in range(len(values)):
                quantities[row, j] = values[j, i]
            for j in range(len(words)):
                bits[row, j] = words[j, i]


@kernel
def _centre(group: Integers, centres: Floats, centre_bits: _Words, quantities: Floats, bits: _Words) -> None:
    """Subtract the centres. After this, a stored bit says that the value differs from its centre."""
    for i in range(len(group)):
        centre = np.uint64(group[i])
        for j in range(quantities.shape[1]):
            quantities[i, j] -= centres[centre, j]
        for j in range(bits.shape[1]):
            bits[i, j] ^= centre_bits[j, centre]


@kernel
def _expand(quantities: Floats, bits: _Words, group: Integers, centre_bits: _Words, dense: Floats) -> None:
    """Copy the quantities into `dense`, followed by the centred indicators of one word."""
    split = quantities.shape[1]
    for i in range(len(dense)):
        for j in range(split):
            dense[i, j] = quantities[i, j]
        word, centre = bits[i, 0], centre_bits[0, np.uint64(group[i])]
        for j in range(dense.shape[1] - split):
            dense[i, np.uint64(split + j)] = np.int32((word ^ centre) >> j & 1) - np.int32(centre >> j & 1)


@summing_kernel
def _unpack(
    bits: _Words, group: Integers, centre_bits: _Words, coef: Floats, rows: SparseRows, predictors: Floats
) -> None:
    """Fill in the entries of `rows`, and `predictors`."""
    split, entry = rows.dense.shape[1], np.uint64(0)
    rows.edges[0] = 0
    for i in range(len(predictors)):
        predictor = 0.0
        for j in range(split):
            predictor += coef[j] * rows.dense[i, j]
        for j in range(bits.shape[1]):
            word, centre = np.int64(bits[i, j]), np.int64(centre_bits[j, np.uint64(group[i])])
            while word:
                lowest = word & -word
                column, sign = split + j * _WORD_BITS + trailing_zeros(word), 1.0 - 2.0 * ((centre & lowest) != 0)
                rows.columns[entry], rows.signs[entry] = column, sign
                predictor += sign * coef[np.uint64(column)]
                word ^= lowest
                entry += np.uint64(1)
        rows.edges[i + 1], predictors[i] = entry, predictor
