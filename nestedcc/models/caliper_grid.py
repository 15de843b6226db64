"""Build the blocks of a Cox model with several calipers, by placing the spells in a grid over the calipers' values.

A region of the grid is as wide as a case's calipers, so each case overlaps only a few regions. A region is divided into
boxes. Most of the cases that overlap a box contain all of it. They are the leaves of a binary tree over time, and a
spell is added to the few nodes that cover its time at risk. Only the cases whose limits cut through the box are
compared with each spell.

Smaller boxes mean fewer comparisons but more trees. With two calipers and n spells, the best balance takes time in
proportion to n^(4/3), whereas the number of pairs of a case and a spell at risk grows as n^2.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from nestedcc.cohort.matching import Caliper
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import (
    Flags,
    Floats,
    Integers,
    boundaries,
    index_in_run,
    offsets,
    run_starts,
    stable_order,
    take,
)
from nestedcc.core.searching import search_days
from nestedcc.core.threads import chunks, in_parallel
from nestedcc.models.risk_kernels import Box, Grid, Targets, grid_backward, grid_forward, list_targets
from nestedcc.models.row_blocks import RowBlock, block_size, empty_cells
from nestedcc.models.sparse_rows import SparseRows

# A region may be halved this many times.
_BOX_BITS = 12
# A region with this many spells is not worth dividing.
_SPELLS_IN_ONE_BOX = 100
_KEPT_CELLS_PER_SPELL = 20
_CHUNK_ROWS = 1 << 17


class _Axis:
    """One caliper as an axis of the grid."""

    def __init__(self, caliper: Caliper, cases: Integers) -> None:
        self.values, self.limits = caliper.values, caliper.around(cases)
        self._largest = max(float(np.abs(caliper.values[cases]).max()) + min(caliper.width, 1e300), 1e-290)
        self._step = max(2 * min(caliper.width, 1e300), self._largest / 2**24)

    def place(self, values: Floats, bits: int = 0) -> Integers:
        """Number the region of each value, followed by this many bits of its position within the region.

        The numbers never fall as the values rise, so rounding cannot separate a case from a spell that it matches.
        """
        steps: Floats = values.clip(-self._largest, self._largest) / self._step
        return np.floor(steps * (1 << bits)).astype(np.int64)


class _Runs:
    """The included spells in the order of the grid.

    The pieces of a spell are consecutive and usually have the same matching values, so each such run is sorted as one.

    Attributes:
        keys: The `_sort_keys` of each run, in sorted order.
        edges: Run k has the sorted spells edges[k]:edges[k + 1].
    """

    def __init__(self, axes: list[_Axis], stratum: Integers, included: Flags) -> None:
        self._included = np.flatnonzero(included).astype(np.int32)
        runs = np.cumsum(run_starts(stratum, *(axis.values for axis in axes)), dtype=np.int32)
        starts = boundaries(run_starts(runs[included]))
        keys = _sort_keys(axes, stratum, take(self._included, starts[:-1]))
        order = stable_order(*keys)
        self.keys, self.edges = [take(key, order) for key in keys], offsets(take(np.diff(starts), order))
        self._moved_by = take(starts, order) - self.edges[:-1]

    def spells(self, part: slice) -> tuple[Integers, Integers]:
        """Return this part of the sorted spells, and the position of each within its region."""
        run = _groups_of(self.edges, part)
        return self._included.take(np.arange(part.start, part.stop) + self._moved_by.take(run)), self.keys[-1].take(run)


@dataclass(frozen=True)
class _Regions:
    """The regions that have any spells.

    Attributes:
        edges: Region r has the sorted spells edges[r]:edges[r + 1].
        queries: The queries that overlap each region in turn, in order of time.
        query_edges: Those of region r are queries[query_edges[r]:query_edges[r + 1]].
    """

    edges: Integers
    queries: Integers
    query_edges: Integers


def grid_blocks(spells: Spells, cases: Integers, span: Integers, included: Flags) -> tuple[Integers, list[RowBlock]]:
    """Build the blocks, and return the included spells in their new order together with the blocks.

    Query q is the risk set of cases[q]. Spell i is at risk at the times of the queries span[i, 0] <= q < span[i, 1].
    """
    if not included.any():
        return np.empty(0, np.int32), []
    axes = [_Axis(caliper, cases) for caliper in spells.calipers]
    runs = _Runs(axes, spells.stratum, included)
    regions, rows = _find_regions(axes, runs, spells.stratum[cases]), np.empty(runs.edges[-1], np.int32)
    halvings = np.log2(np.maximum(np.diff(regions.edges) / _SPELLS_IN_ONE_BOX, 1)) * len(axes) / (len(axes) + 1)
    unused_bits = np.maximum(_BOX_BITS - np.rint(halvings), 0).astype(np.int32)

    def build(part: slice) -> RowBlock:
        own, position = runs.spells(part)
        rows[part], region = own, _groups_of(regions.edges, part)
        boxes = boundaries(run_starts(region, position >> unused_bits[region]))
        # From here on, the regions and their queries are numbered within the block.
        edges, region = regions.query_edges[region[0] : region[-1] + 2], region - region[0]
        queries, edges = regions.queries[edges[0] : edges[-1]], edges - edges[0]
        ends = span.take(own, axis=0).ravel().astype(np.float64)
        own_span = search_days(queries.astype(np.float64), edges, np.repeat(region, 2), ends, True).reshape(-1, 2)
        values = np.column_stack([axis.values.take(own) for axis in axes])
        least, greatest = np.minimum.reduceat(values, boxes[:-1]), np.maximum.reduceat(values, boxes[:-1])
        candidates = edges[region[boxes[:-1], None] + [0, 1]]
        lower, upper = (np.column_stack([axis.limits[side][queries] for axis in axes]) for side in (0, 1))
        return _GridBlock(part, queries, Grid(own_span, values, boxes, least, greatest, candidates, lower, upper))

    return rows, in_parallel(build, chunks(len(rows), block_size(int(np.diff(regions.query_edges).max()))))


def _groups_of(edges: Integers, part: slice) -> Integers:
    """Return the group of each of these rows, if group k has the rows edges[k]:edges[k + 1]."""
    first, last = np.searchsorted(edges, [part.start, part.stop - 1], "right") - 1
    return np.repeat(np.arange(first, last + 1), np.diff(edges[first : last + 2].clip(part.start, part.stop)))


def _sort_keys(axes: list[_Axis], stratum: Integers, rows: Integers) -> list[Integers]:
    """Return the stratum of each of these spells, its region on each axis, and its position within that region.

    The position interleaves the bits of all axes (Morton order), so the spells of a box of any size are consecutive.
    """
    keys, bits = np.zeros((len(axes) + 2, len(rows)), np.int32), _BOX_BITS // len(axes)
    numbers, spread = np.arange(1 << bits), np.zeros(1 << bits, np.int32)
    for bit in range(bits):
        spread |= (numbers >> bit & 1) << (_BOX_BITS - 1 - (bits - 1 - bit) * len(axes))

    def fill(part: slice) -> None:
        own = rows[part].astype(np.int64)
        keys[0, part] = stratum.take(own)
        for k, axis in enumerate(axes):
            place = axis.place(axis.values.take(own), bits)
            keys[1 + k, part] = place >> bits
            keys[-1, part] |= (spread >> k).take(place & ((1 << bits) - 1))

    in_parallel(fill, chunks(len(rows), _CHUNK_ROWS))
    return list(keys)


def _find_regions(axes: list[_Axis], runs: _Runs, case_strata: Integers) -> _Regions:
    """List the regions that have spells, and pair each with the queries that overlap it, one axis at a time."""
    keys = runs.keys[:-1]
    edges = boundaries(run_starts(*keys))
    limits = [(case_strata, case_strata), *((axis.place(axis.limits[0]), axis.place(axis.limits[1])) for axis in axes)]
    # A group is the regions that agree on the keys so far. Each pair is a query and a group that it overlaps.
    group = np.zeros(len(edges) - 1, np.int64)
    query, paired = np.arange(len(case_strata)), np.zeros(len(case_strata), np.int64)
    for key, (lower, upper) in zip(keys, limits, strict=True):
        combined = (group << 32) + key[edges[:-1]]
        starts = run_starts(combined)
        low = np.searchsorted(combined[starts], (paired << 32) + lower[query])
        counts = np.searchsorted(combined[starts], (paired << 32) + upper[query], "right") - low
        query, paired = np.repeat(query, counts), np.repeat(low, counts) + index_in_run(counts)
        group = np.cumsum(starts) - 1
    order = stable_order(paired)
    return _Regions(runs.edges[edges], query[order], np.searchsorted(paired[order], np.arange(len(edges))))


class _GridBlock:
    """A block for a model with several calipers.

    Finding the cells of its spells takes longer than adding to them, so the list is kept unless it is very long.
    """

    def __init__(self, rows: slice, queries: Integers, grid: Grid) -> None:
        self.rows, self.queries = rows, queries
        self._most_leaves = int(np.diff(grid.candidates).max())
        targets = next(self._listed(grid))
        self._source = targets if len(targets.counts) == len(grid.span) else grid

    def forward(self, rows: SparseRows, weights: Floats) -> Floats:
        cells = empty_cells(len(self.queries) + self._most_leaves, rows.width)
        for targets in self._targets():
            grid_forward(rows, weights, targets, len(self.queries), cells)
        return cells[: len(self.queries)]

    def backward(self, weights: Floats, hazard: Floats) -> Floats:
        expected, tree = np.zeros((len(weights), hazard.shape[1] - 1)), np.empty((self._most_leaves, hazard.shape[1]))
        hazard = np.concatenate([hazard, tree])
        for targets in self._targets():
            grid_backward(weights, targets, len(self.queries), hazard, expected)
        return expected

    def _targets(self) -> Iterable[Targets]:
        return self._listed(self._source) if isinstance(self._source, Grid) else [self._source]

    def _listed(self, grid: Grid) -> Iterator[Targets]:
        """Yield the targets of all the spells, in parts of limited size."""
        spells, cells = len(grid.span), len(self.queries) + self._most_leaves
        first, limit, dtype = 0, _KEPT_CELLS_PER_SPELL * spells, np.promote_types(np.min_scalar_type(cells), np.uint16)
        box = Box(np.empty((len(self.queries) + 1, 2), np.int32), np.empty(self._most_leaves + 1, np.int32))
        room = Targets(np.empty((len(grid.boxes), 2), np.int64), *np.empty((3, limit + self._most_leaves + 1), dtype))
        while first < spells:
            boxes = room.boxes[: list_targets(grid, box, first, limit, room) + 1]
            counts, (first, leaves) = room.counts[: boxes[-1, 0] - first], boxes[-1].tolist()
            yield Targets(*map(np.copy, (boxes, room.leaves[:leaves], counts, room.cells[: counts.sum()])))
