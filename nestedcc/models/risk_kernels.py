"""Numba kernels that sum over risk sets without subtracting, so that no precision is lost to cancellation.

A query is one risk set, and queries are numbered in order of time. A spell is at risk for a range of queries. The range
is split at a pivot, a query that the spell shares with many other spells. In a sweep from either end towards the pivot,
spells only join the risk set and never leave it. reach[0] is the number of queries that a spell covers before the
pivot, and reach[1] is the number from the pivot onwards. A piece is a run of spells with the same pivot: piece k is the
rows pieces[k]:pieces[k + 1], and its pivot is pivots[k].

A cell is a row (shift, w, w x_1, ..., w x_p). It represents those sums multiplied by exp(shift), so that no weight
overflows. Shifts are multiples of 256, and are nearly always 0. The shift of an empty cell is minus infinity.

Each forward kernel fills a cell for each query, from the `SparseRows` of the spells. Each backward kernel is the
transpose of a forward kernel. It takes `hazard`, which has a cell (shift, h_1, ..., h_m) for each query, and gives each
spell its weight multiplied by the sum of each h over the risk sets that the spell is in.
"""

import math
from typing import NamedTuple

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import helper, kernel
from nestedcc.models.sparse_rows import SparseRows

_SHIFT = 256.0
TREE_BITS = 4
_BRANCHING = 1 << TREE_BITS


class Grid(NamedTuple):
    """The spells and the queries of a block with several calipers. `caliper_grid` explains the method.

    Attributes:
        span: Spell i is at risk at the times of the queries span[i, 0] <= q < span[i, 1].
        values: Each spell's value of each caliper.
        boxes: Box b has the spells boxes[b]:boxes[b + 1].
        least: Each box's least value of each caliper.
        greatest: Each box's greatest value of each caliper.
        candidates: The range of the queries that may match the spells of each box.
        lower: Each query's lower limit for each caliper.
        upper: Each query's upper limit for each caliper.
    """

    span: Integers
    values: Floats
    boxes: Integers
    least: Floats
    greatest: Floats
    candidates: Integers
    lower: Floats
    upper: Floats


class Box(NamedTuple):
    """Scratch space, in which `_classify` describes the current box of a grid."""

    before: Integers
    partial: Integers


class Targets(NamedTuple):
    """For consecutive spells of a grid, the cells that together stand for each spell's risk sets.

    Each box has a binary tree, in which node n has the children 2n and 2n + 1. The cell of a leaf is that of its query,
    and the cells of the other nodes follow those of all the queries.

    Attributes:
        boxes: Box b has the spells boxes[b, 0]:boxes[b + 1, 0], and the leaves boxes[b, 1]:boxes[b + 1, 1].
        leaves: The query of each leaf.
        counts: The number of cells of each spell.
        cells: The cells of each spell in turn.
    """

    boxes: Integers
    leaves: Integers
    counts: Integers
    cells: Integers


@kernel
def weigh(predictors: Floats, weights: Floats) -> None:
    """Fill a cell (shift, w) for each spell, where exp(shift) w is the exponential of its linear predictor."""
    for i in range(len(predictors)):
        shift = 0.0 if abs(predictors[i]) < _SHIFT / 2 else _SHIFT * np.rint(predictors[i] / _SHIFT)
        weights[i, 0] = shift
        weights[i, 1] = math.exp(predictors[i] - shift)


@kernel
def merge(cells: Floats, targets: Integers, totals: Floats) -> None:
    """Add cells[k] to totals[targets[k]], for each k."""
    for k in range(len(cells)):
        _add_cell(totals, targets[k], cells, k)


@helper
def _index(number: int) -> int:
    """Make an index unsigned, so that numba skips its check for negative indexes."""
    return np.uint64(number)  # type: ignore[return-value]


@helper
def _align(cells: Floats, k: int, shift: float) -> float:
    """Rescale cell k, if needed, to receive a term with this shift. Return the factor by which to multiply the term."""
    current = cells[k, 0]
    if current == shift:
        return 1.0
    if current > shift:
        return math.exp(shift - current)
    factor = 0.0 if current == -np.inf else math.exp(current - shift)
    cells[k, 0] = shift
    for j in range(1, cells.shape[1]):
        cells[k, j] = cells[k, j] * factor if factor > 0 else 0.0
    return 1.0


@helper
def _add_cell(cells: Floats, k: int, others: Floats, other: int) -> None:
    """Add others[other] to cells[k]."""
    if others[other, 0] != -np.inf:
        factor = _align(cells, k, others[other, 0])
        for j in range(1, cells.shape[1]):
            cells[k, j] += factor * others[other, j]


@helper
def _add_spell(cells: Floats, k: int, rows: SparseRows, weights: Floats, i: int) -> None:
    """Add the weight and the weighted values of spell i to cells[k]."""
    weight = weights[i, 1] * _align(cells, k, weights[i, 0])
    cells[k, 1] += weight
    for j in range(rows.dense.shape[1]):
        cells[k, j + 2] += weight * rows.dense[i, j]
    for entry in range(_index(rows.edges[i]), _index(rows.edges[i + _index(1)])):
        cells[k, _index(rows.columns[entry] + 2)] += weight * rows.signs[entry]


@helper
def _add_expected(expected: Floats, weights: Floats, i: int, cells: Floats, k: int) -> None:
    """Add to expected[i] the weight of spell i multiplied by the hazard in cells[k]."""
    shift = weights[i, 0] + cells[k, 0]
    if shift != -np.inf:
        weight = weights[i, 1] if shift == 0 else weights[i, 1] * math.exp(shift)
        expected[i, 0] += weight * cells[k, 1]
        for j in range(1, expected.shape[1]):
            expected[i, j] += weight * cells[k, j + 1]


@helper
def _query(pivot: int, side: int, distance: int) -> int:
    """Return the query at this distance from the pivot: before it on side 0, and from it onwards on side 1."""
    return pivot + distance - 1 if side else pivot - distance


@kernel
def whole_forward(
    rows: SparseRows,
    weights: Floats,
    reach: Integers,
    pieces: Integers,
    pivots: Integers,
    farthest: Integers,
    table: Floats,
    cells: Floats,
) -> None:
    """Fill a cell for each query, when there are no calipers.

    The spells of each piece are summed by their reach, and those sums are then accumulated towards the pivot.
    """
    for piece in range(len(pivots)):
        for side in range(2):
            for distance in range(farthest[side, piece] + 1):
                table[distance, 0] = -np.inf
            for i in range(_index(pieces[piece]), _index(pieces[piece + 1])):
                _add_spell(table, _index(reach[side, i]), rows, weights, i)
            for distance in range(farthest[side, piece], 0, -1):
                _add_cell(cells, _query(pivots[piece], side, distance), table, distance)
                _add_cell(table, distance - 1, table, distance)


@kernel
def whole_backward(
    weights: Floats,
    reach: Integers,
    pieces: Integers,
    pivots: Integers,
    farthest: Integers,
    table: Floats,
    hazard: Floats,
    expected: Floats,
) -> None:
    """Add each spell's expected number of events to `expected`, when there are no calipers."""
    for piece in range(len(pivots)):
        for side in range(2):
            table[0, 0] = -np.inf
            for distance in range(1, farthest[side, piece] + 1):
                for j in range(table.shape[1]):
                    table[distance, j] = table[distance - 1, j]
                _add_cell(table, distance, hazard, _query(pivots[piece], side, distance))
            for i in range(_index(pieces[piece]), _index(pieces[piece + 1])):
                _add_expected(expected, weights, i, table, _index(reach[side, i]))


@helper
def _cover(levels: Integers, low: int, high: int, nodes: Integers) -> int:
    """Write into `nodes` the tree nodes that together cover the buckets low:high, and return their number."""
    count, level = 0, 0
    while low < high:
        top = level == len(levels) - 2
        while low < high and (top or low % _BRANCHING):
            nodes[count] = levels[level] + low
            count, low = count + 1, low + 1
        while low < high and high % _BRANCHING:
            nodes[count] = levels[level] + high - 1
            count, high = count + 1, high - 1
        low, high, level = low >> TREE_BITS, high >> TREE_BITS, level + 1
    return count


@helper
def _stamp(tree: Floats, stamps: Integers, node: int, sweep: int) -> None:
    """Mark a node as belonging to this sweep, and empty it if it was last used by another sweep."""
    if stamps[node] != sweep:
        stamps[node] = sweep
        tree[node, 0] = -np.inf


@kernel
def tree_forward(
    rows: SparseRows,
    weights: Floats,
    reach: Integers,
    pieces: Integers,
    pivots: Integers,
    by_reach: Integers,
    bucket: Integers,
    low: Integers,
    high: Integers,
    levels: Integers,
    tree: Floats,
    stamps: Integers,
    nodes: Integers,
    cells: Floats,
) -> None:
    """Fill a cell for each query, when there is one caliper.

    Spells are added to a tree over buckets of the caliper's values, and query q sums the buckets low[q]:high[q]. Level
    l of the tree is tree[levels[l]:levels[l + 1]]. A node is valid only if the current sweep has stamped it.
    by_reach[side] lists the rows of each piece in increasing order of reach.
    """
    for sweep in range(2 * len(pivots)):
        piece, side = sweep >> 1, sweep & 1
        k = pieces[piece + 1] - 1
        for distance in range(reach[side, by_reach[side, k]], 0, -1):
            while k >= pieces[piece] and reach[side, by_reach[side, k]] == distance:
                i = _index(by_reach[side, k])
                for level in range(len(levels) - 1):
                    node = _index(levels[level] + (bucket[i] >> (TREE_BITS * level)))
                    _stamp(tree, stamps, node, sweep)
                    _add_spell(tree, node, rows, weights, i)
                k -= 1
            query = _query(pivots[piece], side, distance)
            for position in range(_cover(levels, low[query], high[query], nodes)):
                if stamps[nodes[position]] == sweep:
                    _add_cell(cells, query, tree, nodes[position])


@kernel
def tree_backward(
    weights: Floats,
    reach: Integers,
    pieces: Integers,
    pivots: Integers,
    by_reach: Integers,
    bucket: Integers,
    low: Integers,
    high: Integers,
    levels: Integers,
    tree: Floats,
    stamps: Integers,
    nodes: Integers,
    hazard: Floats,
    expected: Floats,
) -> None:
    """Add each spell's expected number of events to `expected`, when there is one caliper. See `tree_forward`."""
    for sweep in range(2 * len(pivots)):
        piece, side = sweep >> 1, sweep & 1
        distance = 0
        for k in range(pieces[piece], pieces[piece + 1]):
            i = _index(by_reach[side, k])
            while distance < reach[side, i]:
                distance += 1
                query = _query(pivots[piece], side, distance)
                for position in range(_cover(levels, low[query], high[query], nodes)):
                    _stamp(tree, stamps, nodes[position], sweep)
                    _add_cell(tree, nodes[position], hazard, query)
            for level in range(len(levels) - 1):
                node = _index(levels[level] + (bucket[i] >> (TREE_BITS * level)))
                if stamps[node] == sweep:
                    _add_expected(expected, weights, i, tree, node)


@helper
def _classify(grid: Grid, box: Box, b: int, leaves: Integers) -> int:
    """List the queries whose calipers contain all of box b in `leaves`, and return their number.

    Those that contain only part of it are listed in box.partial. For each query, box.before gets the number of each
    kind that come before it.
    """
    whole = partial = 0
    first, last = grid.candidates[b, 0], grid.candidates[b, 1]
    for q in range(_index(first), _index(last)):
        contains = overlaps = True
        for c in range(grid.values.shape[1]):
            contains &= (grid.lower[q, c] <= grid.least[b, c]) & (grid.greatest[b, c] <= grid.upper[q, c])
            overlaps &= (grid.lower[q, c] <= grid.greatest[b, c]) & (grid.least[b, c] <= grid.upper[q, c])
        box.before[q, 0], box.before[q, 1] = whole, partial
        leaves[_index(whole)] = box.partial[_index(partial)] = q
        whole += contains
        partial += overlaps & ~contains
    box.before[last, 0], box.before[last, 1] = whole, partial
    return whole


@helper
def _cell_of(node: int, leaves: Integers, queries: int) -> int:
    """Return the cell of a node in the tree that has these leaves."""
    leaf = np.int64(leaves[_index(max(node - len(leaves), 0))])
    return _index(leaf if node >= len(leaves) else queries + node)  # type: ignore[arg-type]


@helper
def _list_cells(grid: Grid, box: Box, leaves: Integers, i: int, cells: Integers, count: int) -> int:
    """Append the cells of spell i to cells[:count], and return the new count."""
    first, last = _index(grid.span[i, 0]), _index(grid.span[i, 1])
    low, high = len(leaves) + box.before[first, 0], len(leaves) + box.before[last, 0]
    # Each candidate is written, and kept only if the count rises. A branch would often be mispredicted.
    while low < high:
        cells[_index(count)] = _cell_of(low, leaves, len(grid.lower))
        count += low & 1
        cells[_index(count)] = _cell_of(high - 1, leaves, len(grid.lower))
        count += high & 1
        low, high = (low + 1) >> 1, high >> 1
    for k in range(_index(box.before[first, 1]), _index(box.before[last, 1])):
        q = _index(box.partial[k])
        is_within = (grid.lower[q, 0] <= grid.values[i, 0]) & (grid.values[i, 0] <= grid.upper[q, 0])
        is_within &= (grid.lower[q, 1] <= grid.values[i, 1]) & (grid.values[i, 1] <= grid.upper[q, 1])
        for c in range(2, grid.values.shape[1]):
            is_within &= (grid.lower[q, c] <= grid.values[i, c]) & (grid.values[i, c] <= grid.upper[q, c])
        cells[_index(count)] = q
        count += is_within
    return count


@kernel
def list_targets(grid: Grid, box: Box, first: int, limit: int, targets: Targets) -> int:
    """Fill `targets` from the spell `first` onwards, and return the number of boxes.

    This stops early once there are `limit` cells or leaves. The arrays must have room for one more spell and box.
    """
    i, boxes, leaf, count = first, 0, 0, 0
    targets.boxes[0, 0], targets.boxes[0, 1] = first, 0
    for b in range(len(grid.candidates)):
        if i < grid.boxes[b + 1] and max(leaf, count) < limit:
            end = leaf + _classify(grid, box, b, targets.leaves[leaf:])
            while i < grid.boxes[b + 1] and count < limit:
                before, count = count, _list_cells(grid, box, targets.leaves[leaf:end], i, targets.cells, count)
                targets.counts[i - first] = count - before
                i += 1
            boxes, leaf = boxes + 1, end
            targets.boxes[boxes, 0], targets.boxes[boxes, 1] = i, leaf
    return boxes


@kernel
def grid_forward(rows: SparseRows, weights: Floats, targets: Targets, queries: int, cells: Floats) -> None:
    """Add to the cell of each query, when there are several calipers. `cells` also has room for a tree after those."""
    k = 0
    for b in range(len(targets.boxes) - 1):
        leaves = targets.leaves[targets.boxes[b, 1] : targets.boxes[b + 1, 1]]
        for node in range(len(leaves)):
            cells[queries + node, 0] = -np.inf
        for i in range(targets.boxes[b, 0], targets.boxes[b + 1, 0]):
            for _ in range(targets.counts[_index(i - targets.boxes[0, 0])]):
                _add_spell(cells, _index(targets.cells[_index(k)]), rows, weights, _index(i))
                k += 1
        for child in range(2, 2 * len(leaves)):
            _add_cell(cells, _cell_of(child, leaves, queries), cells, _index(queries + (child >> 1)))


@kernel
def grid_backward(weights: Floats, targets: Targets, queries: int, hazard: Floats, expected: Floats) -> None:
    """Add each spell's expected number of events to `expected`, when there are several calipers."""
    k = 0
    for b in range(len(targets.boxes) - 1):
        leaves = targets.leaves[targets.boxes[b, 1] : targets.boxes[b + 1, 1]]
        for node in range(len(leaves)):
            hazard[queries + node, 0] = -np.inf
        for child in range(2 * len(leaves) - 1, 1, -1):
            _add_cell(hazard, _index(queries + (child >> 1)), hazard, _cell_of(child, leaves, queries))
        for i in range(targets.boxes[b, 0], targets.boxes[b + 1, 0]):
            for _ in range(targets.counts[_index(i - targets.boxes[0, 0])]):
                _add_expected(expected, weights, _index(i), hazard, _index(targets.cells[_index(k)]))
                k += 1
