"""Divide the spells of a cohort into blocks, each of which adds its part to the sums of the risk sets.

This file has the blocks for a model without calipers, and for one with one caliper. `risk_kernels` explains their
methods, and defines the terms query, pivot, reach and cell.
"""

from typing import Protocol

import numpy as np

from nestedcc.cohort.risk_sets import Windows
from nestedcc.core.arrays import Flags, Floats, Integers, boundaries, offsets, run_starts, stable_order
from nestedcc.core.threads import CHUNK_ROWS, chunks, in_parallel
from nestedcc.models import risk_kernels
from nestedcc.models.sparse_rows import SparseRows

# A block may have to visit every query of a stratum. That must stay cheap compared with visiting its own rows.
_ROWS_FOR_EACH_QUERY = 8


class RowBlock(Protocol):
    """A block of `rows` of the model matrix, with the `queries` (risk sets) to which those rows may contribute."""

    rows: slice
    queries: Integers

    def forward(self, rows: SparseRows, weights: Floats) -> Floats:
        """Return a cell of sums for each of `queries`. The arguments have only this block's rows."""

    def backward(self, weights: Floats, hazard: Floats) -> Floats:
        """Return each row's expected number of events under each hazard. `hazard` has a cell for each of `queries`."""


def block_size(queries: int) -> int:
    """Choose the number of rows in a block, if some blocks have to visit this many queries."""
    return max(CHUNK_ROWS, _ROWS_FOR_EACH_QUERY * queries)


def whole_blocks(span: Integers, included: Flags, size: int) -> tuple[Integers, list[RowBlock]]:
    """Build the blocks for a model without calipers, and return the included spells in their new order with them."""
    pivot = np.empty(len(span), np.int32)

    def choose_pivots(part: slice) -> None:
        pivot[part] = np.where(included[part], _pivots(*span[part].T.copy()), -1)

    in_parallel(choose_pivots, chunks(len(span)))
    rows = stable_order(pivot)[len(included) - np.count_nonzero(included) :].astype(np.int32)
    return rows, in_parallel(lambda part: _Whole(part, span.take(rows[part], axis=0)), chunks(len(rows), size))


def tree_blocks(windows: Windows, span: Integers) -> tuple[Integers, list[RowBlock]]:
    """Build the blocks for one caliper, and return the spells in their new order together with the blocks.

    Each block covers a short range of the caliper's values, so that its tree is small and most queries skip it.
    """
    ends = np.append(windows.low, windows.high)
    max_overlap = np.cumsum(np.repeat([1, -1], len(windows.low))[np.argsort(ends)]).max()
    size = block_size(4 * int(max_overlap)) // 2

    def build_tree(part: slice) -> tuple[Integers, _Tree] | None:
        queries = np.flatnonzero((windows.low < part.stop) & (windows.high > part.start))
        if not len(queries):
            return None
        before = offsets(np.bincount(queries - queries[0])).astype(np.int32)
        spans = before.take(span.take(windows.order[part], axis=0) - queries[0], mode="clip")
        kept = np.flatnonzero(spans[:, 0] < spans[:, 1])
        if not len(kept):
            return None
        kept = kept[stable_order(_pivots(*spans[kept].T))]
        low, high = (np.clip(end[queries] - part.start, 0, len(spans)) for end in (windows.low, windows.high))
        # Neighbouring rows share a bucket unless some window starts or ends between them.
        bucket = np.cumsum(np.bincount(np.append(low, high), minlength=len(spans) + 1) > 0, dtype=np.int32)
        return windows.order[part][kept], _Tree(queries, spans[kept], bucket[kept], (bucket[low], bucket[high]))

    built = list(filter(None, in_parallel(build_tree, chunks(len(windows.order), size))))
    for (rows, tree), start in zip(built, offsets(np.array([len(rows) for rows, _ in built])).tolist(), strict=False):
        tree.rows = slice(start, start + len(rows))
    return np.concatenate([windows.order[:0], *(rows for rows, _ in built)]), [tree for _, tree in built]


def empty_cells(count: int, width: int) -> Floats:
    """Make `count` empty cells for a model with `width` columns."""
    cells = np.zeros((count, width + 2))
    cells[:, 0] = -np.inf
    return cells


def _pivots(first: Integers, last: Integers) -> Integers:
    """Choose the pivot of each range first:last, which is its roundest number in binary.

    Ranges of similar length and position then have the same pivot.
    """
    final = last - 1
    # Set every bit below the highest bit in which the two ends differ.
    lower_bits = (first ^ final) >> 1
    for shift in (1, 2, 4, 8, 16):
        lower_bits |= lower_bits >> shift
    return final & ~lower_bits


class _Pivoted:
    """The base class of the blocks whose spells are grouped into pieces by their pivots."""

    def __init__(self, rows: slice, span: Integers) -> None:
        self.rows = rows
        first, last = span.T.copy()
        self.queries: Integers = np.arange(first.min(), last.max())
        pivot = _pivots(first, last)
        self._starts = run_starts(pivot)
        self._pieces = boundaries(self._starts)
        self._pivots = pivot[self._starts] - self.queries[0]
        self._reach = np.stack([pivot - first, last - pivot])


class _Whole(_Pivoted):
    """A block for a model without calipers."""

    def __init__(self, rows: slice, span: Integers) -> None:
        super().__init__(rows, span)
        farthest = np.ascontiguousarray(np.maximum.reduceat(self._reach, self._pieces[:-1], axis=1))
        self._plan = (self._reach, self._pieces, self._pivots, farthest)
        self._distances = int(farthest.max()) + 1

    def forward(self, rows: SparseRows, weights: Floats) -> Floats:
        cells = empty_cells(len(self.queries), rows.width)
        risk_kernels.whole_forward(rows, weights, *self._plan, empty_cells(self._distances, rows.width), cells)
        return cells

    def backward(self, weights: Floats, hazard: Floats) -> Floats:
        expected, table = (
            np.zeros((len(weights), hazard.shape[1] - 1)),
            empty_cells(self._distances, hazard.shape[1] - 2),
        )
        risk_kernels.whole_backward(weights, *self._plan, table, hazard, expected)
        return expected


class _Tree(_Pivoted):
    """A block for a model with one caliper."""

    def __init__(self, queries: Integers, span: Integers, bucket: Integers, window: tuple[Integers, Integers]) -> None:
        """Plan the sweeps. `span` holds indexes into `queries`, and `window` has an entry for each of `queries`."""
        super().__init__(slice(0), span)
        piece = np.cumsum(self._starts, dtype=np.int64)
        by_reach = np.stack([stable_order(piece, reach) for reach in self._reach]).astype(np.int32)
        first_bucket, buckets = bucket.min(), int(bucket.max() - bucket.min()) + 1
        low, high = (np.clip(end[self.queries] - first_bucket, 0, buckets) for end in window)
        # Each level costs one addition for every spell, and helps only windows that are several nodes wide.
        sizes, widest = [buckets + 1], int((high - low).max())
        while (widest := widest >> risk_kernels.TREE_BITS) >= 4:
            sizes.append((sizes[-1] >> risk_kernels.TREE_BITS) + 1)
        self._levels, self.queries = offsets(np.array(sizes)), queries[self.queries]
        self._plan = (self._reach, self._pieces, self._pivots, by_reach, bucket - first_bucket, low, high, self._levels)

    def forward(self, rows: SparseRows, weights: Floats) -> Floats:
        cells = empty_cells(len(self.queries), rows.width)
        risk_kernels.tree_forward(rows, weights, *self._plan, *self._empty_tree(rows.width), cells)
        return cells

    def backward(self, weights: Floats, hazard: Floats) -> Floats:
        expected = np.zeros((len(weights), hazard.shape[1] - 1))
        risk_kernels.tree_backward(weights, *self._plan, *self._empty_tree(hazard.shape[1] - 2), hazard, expected)
        return expected

    def _empty_tree(self, width: int) -> tuple[Floats, Integers, Integers]:
        """Allocate the scratch arrays `tree`, `stamps` and `nodes` for the kernels."""
        nodes = int(self._levels[-1])
        return empty_cells(nodes, width), np.full(nodes, -1), np.empty(nodes, np.int64)
