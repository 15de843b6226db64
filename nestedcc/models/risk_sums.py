"""The spells of a cohort laid out in shards, each of which adds its own part to every risk set's sums.

There is a kind of shard for no caliper, for one and for several. risk_kernels.py explains the methods.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nestedcc.cohort.risk_sets import RiskSets, Windows
from nestedcc.core.arrays import (
    Flags,
    Floats,
    Integers,
    boundaries,
    counts_of,
    offsets,
    run_starts,
    stable_order,
    taken,
)
from nestedcc.core.threads import CHUNK_ROWS, chunks, in_parallel
from nestedcc.models import risk_kernels

# A shard may have to visit every query of a stratum, which must stay cheap beside visiting its own rows.
_ROWS_FOR_EACH_QUERY = 8


class Shard(Protocol):
    rows: slice
    queries: Integers

    def forward(self, matrix: Floats, weights: Floats) -> Floats:
        """A cell for each of `queries`, from the shard's own rows of the two arrays."""
        ...

    def backward(self, weights: Floats, hazard: Floats) -> Floats:
        """Each row's expected number of events. `hazard` has a cell for each of `queries`."""
        ...


@dataclass(frozen=True)
class Layout:
    """`spells` lists the rows of the model matrix, each with its `stratum`.

    Case `cases[k]` has the risk set `query[k]`, which rises.
    """

    spells: Integers
    stratum: Integers
    cases: Integers
    query: Integers
    shards: list[Shard]


def arrange_rows(risk_sets: RiskSets, usable: Flags, counted: Flags | None = None) -> Layout:
    """The usable spells that are in the risk set of a `counted` case, by default a usable one. There must be one."""
    spells = risk_sets.spells
    counted = usable[risk_sets.cases] if counted is None else counted
    cases, rank = risk_sets.cases[counted], risk_sets.rank[counted]
    # Tied cases share a risk set, unless calipers give each its own.
    opens = np.ones(len(cases), np.bool_) if spells.calipers else run_starts(rank)
    queries_before = offsets(np.bincount(rank[opens], minlength=risk_sets.rank[-1] + 1)).astype(np.int32)
    # Spell i is at risk for the queries span[i, 0] <= query < span[i, 1].
    span = np.empty((len(usable), 2), np.int32)
    pivot, met = np.empty(len(usable), np.int32), usable.copy()

    def renumber(part: slice) -> None:
        first, last = queries_before.take(risk_sets.first[part]), queries_before.take(risk_sets.last[part])
        span[part, 0], span[part, 1], pivot[part] = first, last, _pivots(first, last)
        met[part] &= first < last

    in_parallel(renumber, chunks(len(usable)))
    size = max(CHUNK_ROWS, _ROWS_FOR_EACH_QUERY * int(np.bincount(spells.stratum[cases[opens]]).max()))

    rows: Integers
    if spells.calipers:
        # Any caliper may lead here, so take the one that leaves the least to scan.
        options = map(risk_sets.windows, range(len(spells.calipers)))
        windows = min(options, key=lambda option: int((option.high - option.low).sum())).among(met, counted)
        if len(spells.calipers) == 1:
            rows, shards = _tree_shards(windows, span)
        else:
            rows = windows.order
            shards = in_parallel(lambda part: _Scan(part, span, windows), chunks(len(rows), size))
        stratum = taken(spells.stratum, rows)
    else:
        pivot[~met] = -1
        rows = stable_order(pivot)[len(met) - np.count_nonzero(met) :].astype(np.int32)
        shards = in_parallel(lambda part: _Whole(part, span.take(rows[part], axis=0)), chunks(len(rows), size))
        stratum = np.repeat(
            np.arange(risk_sets.strata, dtype=np.int32), counts_of(spells.stratum[met], risk_sets.strata)
        )
    return Layout(rows, stratum, cases, np.cumsum(opens) - 1, shards)


def _tree_shards(windows: Windows, span: Integers) -> tuple[Integers, list[Shard]]:
    """A shard is a short stretch of the caliper, so that its tree is small, and most queries pass it by."""
    ends = np.append(windows.low, windows.high)
    deepest = np.cumsum(np.repeat([1, -1], len(windows.low))[np.argsort(ends)]).max()
    size = max(CHUNK_ROWS // 2, 2 * _ROWS_FOR_EACH_QUERY * int(deepest))

    def planted(part: slice) -> tuple[Integers, _Tree] | None:
        queries = np.flatnonzero((windows.low < part.stop) & (windows.high > part.start))
        if not len(queries):
            return None
        before = offsets(np.bincount(queries - queries[0])).astype(np.int32)
        own = before.take(span.take(windows.order[part], axis=0) - queries[0], mode="clip")
        met = np.flatnonzero(own[:, 0] < own[:, 1])
        if not len(met):
            return None
        met = met[stable_order(_pivots(*own[met].T))]
        low, high = (np.clip(end[queries] - part.start, 0, len(own)) for end in (windows.low, windows.high))
        # Rows that no window's end comes between are one bucket.
        bucket = np.cumsum(np.bincount(np.append(low, high), minlength=len(own) + 1) > 0, dtype=np.int32)
        return windows.order[part][met], _Tree(queries, own[met], bucket[met], (bucket[low], bucket[high]))

    found = [own for own in in_parallel(planted, chunks(len(windows.order), size)) if own is not None]
    for (rows, tree), start in zip(found, offsets(np.array([len(rows) for rows, _ in found])).tolist(), strict=False):
        tree.rows = slice(start, start + len(rows))
    return np.concatenate([windows.order[:0], *(rows for rows, _ in found)]), [tree for _, tree in found]


def empty_cells(count: int, width: int) -> Floats:
    cells = np.zeros((count, width + 2))
    cells[:, 0] = -np.inf
    return cells


def _pivots(first: Integers, last: Integers) -> Integers:
    """The roundest number, in binary, in each range. Ranges of like length and place then share it."""
    final = last - 1
    # Every bit below the highest in which the two ends differ.
    lower_bits = (first ^ final) >> 1
    for places in (1, 2, 4, 8, 16):
        lower_bits |= lower_bits >> places
    return final & ~lower_bits


class _Pivoted:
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
    def __init__(self, queries: Integers, span: Integers, bucket: Integers, window: tuple[Integers, Integers]) -> None:
        """`span` and `window` go by places among the `queries`."""
        super().__init__(slice(0), span)
        piece = np.cumsum(self._starts, dtype=np.int64)
        by_reach = np.stack([stable_order(piece, reach) for reach in self._reach]).astype(np.int32)
        least, buckets = bucket.min(), int(bucket.max() - bucket.min()) + 1
        low, high = (np.clip(end[self.queries] - least, 0, buckets) for end in window)
        # A level costs every spell an addition, and is of use only to windows some nodes wide.
        sizes, widest = [buckets + 1], int((high - low).max())
        while (widest := widest >> risk_kernels.TREE_BITS) >= 4:
            sizes.append((sizes[-1] >> risk_kernels.TREE_BITS) + 1)
        self._levels, self.queries = offsets(np.array(sizes)), queries[self.queries]
        self._plan = (self._reach, self._pieces, self._pivots, by_reach, bucket - least, low, high, self._levels)

    def forward(self, matrix: Floats, weights: Floats) -> Floats:
        cells = empty_cells(len(self.queries), matrix.shape[1])
        risk_kernels.tree_forward(matrix, weights, *self._plan, *self._empty_tree(matrix.shape[1]), cells)
        return cells

    def backward(self, weights: Floats, hazard: Floats) -> Floats:
        expected = np.zeros(len(weights))
        risk_kernels.tree_backward(weights, *self._plan, *self._empty_tree(0), hazard, expected)
        return expected

    def _empty_tree(self, width: int) -> tuple[Floats, Integers, Integers]:
        nodes = int(self._levels[-1])
        return empty_cells(nodes, width), np.full(nodes, -1), np.empty(nodes, np.int64)


class _Scan:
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
