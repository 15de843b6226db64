"""Partition the spells of a cohort into shards, each of which adds its part to the sums of every risk set.

There are three kinds of shard: for no caliper, for one caliper, and for several. `risk_kernels` explains the methods,
and defines the terms query, pivot, reach and cell.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nestedcc.cohort.risk_sets import RiskSets, Windows
from nestedcc.core.arrays import Flags, Floats, Integers, bincount, boundaries, offsets, run_starts, stable_order, take
from nestedcc.core.threads import CHUNK_ROWS, chunks, in_parallel
from nestedcc.models import risk_kernels

# A shard may have to visit every query of a stratum. That must stay cheap compared with visiting its own rows.
_ROWS_FOR_EACH_QUERY = 8


class RowBlock(Protocol):
    """A block of `rows` of the model matrix, with the `queries` (risk sets) to which those rows may contribute."""

    rows: slice
    queries: Integers

    def forward(self, matrix: Floats, weights: Floats) -> Floats:
        """Return a cell of sums for each of `queries`. The two arrays have only this shard's rows."""

    def backward(self, weights: Floats, hazard: Floats) -> Floats:
        """Return each row's expected number of events. `hazard` has a cell for each of `queries`."""


@dataclass(frozen=True)
class Layout:
    """The order of the rows of a Cox model's matrix, and their partition into shards.

    Attributes:
        spells: The spell for each row of the model matrix.
        stratum: The stratum of each row.
        cases: The spells that are cases.
        query: The risk set of each of `cases`. These numbers never decrease.
        shards: The shards, in the order of their rows.
    """

    spells: Integers
    stratum: Integers
    cases: Integers
    query: Integers
    shards: list[RowBlock]


def arrange_rows(risk_sets: RiskSets, usable: Flags, counted: Flags | None = None) -> Layout:
    """Sort the usable spells that are in the risk set of some counted case, and partition them into shards.

    `counted` marks the cases to count, which are by default the usable ones. There must be at least one.
    """
    spells = risk_sets.spells
    counted = usable[risk_sets.cases] if counted is None else counted
    cases, rank = risk_sets.cases[counted], risk_sets.rank[counted]
    # Tied cases share a risk set, unless calipers give each its own.
    is_new_query = np.ones(len(cases), np.bool_) if spells.calipers else run_starts(rank)
    queries_before = offsets(np.bincount(rank[is_new_query], minlength=risk_sets.rank[-1] + 1)).astype(np.int32)
    # Spell i is at risk for the queries span[i, 0] <= query < span[i, 1].
    span = np.empty((len(usable), 2), np.int32)
    pivot, included = np.empty(len(usable), np.int32), usable.copy()

    def renumber(part: slice) -> None:
        first, last = queries_before.take(risk_sets.first[part]), queries_before.take(risk_sets.last[part])
        span[part, 0], span[part, 1], pivot[part] = first, last, _pivots(first, last)
        included[part] &= first < last

    in_parallel(renumber, chunks(len(usable)))
    size = max(CHUNK_ROWS, _ROWS_FOR_EACH_QUERY * int(np.bincount(spells.stratum[cases[is_new_query]]).max()))

    rows: Integers
    if spells.calipers:
        # The rows can be sorted by any of the calipers, so choose the one that leaves the fewest rows to scan.
        options = map(risk_sets.windows, range(len(spells.calipers)))
        windows = min(options, key=lambda option: int((option.high - option.low).sum())).among(included, counted)
        if len(spells.calipers) == 1:
            rows, shards = _tree_shards(windows, span)
        else:
            rows = windows.order
            shards = in_parallel(lambda part: _Scan(part, span, windows), chunks(len(rows), size))
        stratum = take(spells.stratum, rows)
    else:
        pivot[~included] = -1
        rows = stable_order(pivot)[len(included) - np.count_nonzero(included) :].astype(np.int32)
        shards = in_parallel(lambda part: _Whole(part, span.take(rows[part], axis=0)), chunks(len(rows), size))
        stratum_sizes = bincount(spells.stratum[included], risk_sets.strata)
        stratum = np.repeat(np.arange(risk_sets.strata, dtype=np.int32), stratum_sizes)
    return Layout(rows, stratum, cases, np.cumsum(is_new_query) - 1, shards)


def _tree_shards(windows: Windows, span: Integers) -> tuple[Integers, list[RowBlock]]:
    """Build the shards for one caliper, and return the spells in their new order together with the shards.

    Each shard covers a short range of the caliper's values, so that its tree is small and most queries skip it.
    """
    ends = np.append(windows.low, windows.high)
    max_overlap = np.cumsum(np.repeat([1, -1], len(windows.low))[np.argsort(ends)]).max()
    size = max(CHUNK_ROWS // 2, 2 * _ROWS_FOR_EACH_QUERY * int(max_overlap))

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
    """The base class of the shards whose spells are grouped into pieces by their pivots."""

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
    """A shard for a model without calipers."""

    def __init__(self, rows: slice, span: Integers) -> None:
        super().__init__(rows, span)
        farthest = np.ascontiguousarray(np.maximum.reduceat(self._reach, self._pieces[:-1], axis=1))
        self._plan = (self._reach, self._pieces, self._pivots, farthest)
        self._distances = int(farthest.max()) + 1

    def forward(self, matrix: Floats, weights: Floats) -> Floats:
        width = matrix.shape[1]
        cells = empty_cells(len(self.queries), width)
        risk_kernels.whole_forward(matrix, weights, *self._plan, empty_cells(self._distances, width), cells)
        return cells

    def backward(self, weights: Floats, hazard: Floats) -> Floats:
        expected = np.zeros(len(weights))
        risk_kernels.whole_backward(weights, *self._plan, empty_cells(self._distances, 0), hazard, expected)
        return expected


class _Tree(_Pivoted):
    """A shard for a model with one caliper."""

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

    def forward(self, matrix: Floats, weights: Floats) -> Floats:
        cells = empty_cells(len(self.queries), matrix.shape[1])
        risk_kernels.tree_forward(matrix, weights, *self._plan, *self._empty_tree(matrix.shape[1]), cells)
        return cells

    def backward(self, weights: Floats, hazard: Floats) -> Floats:
        expected = np.zeros(len(weights))
        risk_kernels.tree_backward(weights, *self._plan, *self._empty_tree(0), hazard, expected)
        return expected

    def _empty_tree(self, width: int) -> tuple[Floats, Integers, Integers]:
        """Allocate the scratch arrays `tree`, `stamps` and `nodes` for the kernels."""
        nodes = int(self._levels[-1])
        return empty_cells(nodes, width), np.full(nodes, -1), np.empty(nodes, np.int64)


class _Scan:
    """A shard for a model with several calipers."""

    def __init__(self, rows: slice, span: Integers, windows: Windows) -> None:
        self.rows = rows
        self.queries: Integers = np.flatnonzero((windows.low < rows.stop) & (windows.high > rows.start))
        spells = windows.order[rows]
        self._plan = (
            span.take(spells, axis=0).T.copy(),
            np.ascontiguousarray(windows.values[:, rows]),
            self.queries,
            np.maximum(windows.low[self.queries] - rows.start, 0),
            np.minimum(windows.high[self.queries] - rows.start, len(spells)),
            np.ascontiguousarray(windows.lower[:, self.queries]),
            np.ascontiguousarray(windows.upper[:, self.queries]),
            np.empty(len(spells) + 1, np.int32),
        )

    def forward(self, matrix: Floats, weights: Floats) -> Floats:
        cells = empty_cells(len(self.queries), matrix.shape[1])
        risk_kernels.scan(matrix, weights, *self._plan, cells, np.empty(0))
        return cells

    def backward(self, weights: Floats, hazard: Floats) -> Floats:
        expected = np.zeros(len(weights))
        risk_kernels.scan(np.empty((0, 0)), weights, *self._plan, hazard, expected)
        return expected
