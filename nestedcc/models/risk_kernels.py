"""Numba kernels that sum over risk sets without subtracting, so that no precision is lost to cancellation.

A query is one risk set, and queries are numbered in order of time. A spell is at risk for a range of queries. The range
is split at a pivot, a query that the spell shares with many other spells. In a sweep from either end towards the pivot,
spells only join the risk set and never leave it. reach[0] is the number of queries that a spell covers before the
pivot, and reach[1] is the number from the pivot onwards. A piece is a run of spells with the same pivot: piece k is the
rows pieces[k]:pieces[k + 1], and its pivot is pivots[k].

A cell is a row (shift, w, w x_1, ..., w x_p). It represents those sums multiplied by exp(shift), so that no weight
overflows. Shifts are multiples of 256, and are nearly always 0. The shift of an empty cell is minus infinity.

Each forward kernel fills a cell for each query. Each backward kernel is the transpose of a forward kernel. It takes
`hazard`, which has a cell (shift, h) for each query, and gives each spell its weight multiplied by the sum of the
hazard over the risk sets that the spell is in.
"""

import math

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import helper, kernel, summing_kernel

_SHIFT = 256.0
TREE_BITS = 4
_BRANCHING = 1 << TREE_BITS


@summing_kernel
def weigh(matrix: Floats, coef: Floats, weights: Floats) -> None:
    """Fill a cell (shift, w) for each spell, where exp(shift) w = exp(x'b)."""
    for i in range(len(matrix)):
        predictor = 0.0
        for j in range(len(coef)):
            predictor += matrix[i, j] * coef[j]
        shift = 0.0 if abs(predictor) < _SHIFT / 2 else _SHIFT * np.rint(predictor / _SHIFT)
        weights[i, 0] = shift
        weights[i, 1] = math.exp(predictor - shift)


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
def _add_spell(cells: Floats, k: int, matrix: Floats, weights: Floats, i: int) -> None:
    """Add the weight and the weighted values of spell i to cells[k]."""
    weight = weights[i, 1] * _align(cells, k, weights[i, 0])
    cells[k, 1] += weight
    for j in range(matrix.shape[1]):
        cells[k, j + 2] += weight * matrix[i, j]


@helper
def _expected_events(weights: Floats, i: int, cells: Floats, k: int) -> float:
    """Multiply the weight of spell i by the hazard in cells[k]."""
    shift = weights[i, 0] + cells[k, 0]
    if shift == 0:
        return float(weights[i, 1] * cells[k, 1])
    return 0.0 if shift == -np.inf else float(weights[i, 1] * cells[k, 1] * math.exp(shift))


@helper
def _query(pivot: int, side: int, distance: int) -> int:
    """Return the query at this distance from the pivot: before it on side 0, and from it onwards on side 1."""
    return pivot + distance - 1 if side else pivot - distance


@kernel
def whole_forward(
    matrix: Floats,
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
                _add_spell(table, _index(reach[side, i]), matrix, weights, i)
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
                table[distance, 0], table[distance, 1] = table[distance - 1, 0], table[distance - 1, 1]
                _add_cell(table, distance, hazard, _query(pivots[piece], side, distance))
            for i in range(_index(pieces[piece]), _index(pieces[piece + 1])):
                expected[i] += _expected_events(weights, i, table, _index(reach[side, i]))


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
    matrix: Floats,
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
                    _add_spell(tree, node, matrix, weights, i)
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
                    expected[i] += _expected_events(weights, i, tree, node)


@kernel
def scan(
    matrix: Floats,
    weights: Floats,
    span: Integers,
    values: Floats,
    number: Integers,
    low: Integers,
    high: Integers,
    lower: Floats,
    upper: Floats,
    passing: Integers,
    cells: Floats,
    expected: Floats,
) -> None:
    """Run the forward or the backward pass, when there are several calipers.

    Query q scans its window on one caliper, the rows low[q]:high[q], and tests each row against the other calipers. A
    row is at risk for query q if span[0] <= number[q] < span[1].

    If `expected` has length zero, this is the forward pass, which fills `cells`. Otherwise it is the backward pass,
    which reads the hazard from `cells`.
    """
    for q in range(len(number)):
        count = 0
        for i in range(np.uint64(low[q]), np.uint64(high[q])):
            passing[np.uint64(count)] = i
            count += (span[0, i] <= number[q]) & (number[q] < span[1, i])
        for c in range(len(values)):
            candidates, count = count, 0
            for k in range(candidates):
                row = passing[k]
                passing[count] = row
                count += (lower[c, q] <= values[c, row]) & (values[c, row] <= upper[c, q])
        for k in range(count):
            if len(expected) == 0:
                _add_spell(cells, q, matrix, weights, passing[k])
            else:
                expected[passing[k]] += _expected_events(weights, passing[k], cells, q)
