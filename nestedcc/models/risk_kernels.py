"""Kernels that sum over risk sets without ever subtracting, and so without cancellation.

A query is one risk set, and queries are numbered in order of time. A spell covers a range of them, which
is cut at a pivot that it shares with many others. Swept from either end towards the pivot, spells only
join. reach[0] and reach[1] count the queries that a spell covers before the pivot, and from it on.
Piece k, rows pieces[k]:pieces[k + 1], has the pivot pivots[k].

A cell is a row (shift, w, w x_1, ..., w x_p) that stands for exp(shift) times those sums, so no weight
overflows. Shifts are multiples of 256, nearly always 0; an empty cell's is minus infinity. Each forward
kernel fills a cell for each query. Each backward kernel is its transpose: it gives each spell its weight
times the sum of `hazard`, which has a cell (shift, h) for each query, over the risk sets that it is in.
"""

import math

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import helper, kernel, summing_kernel

_SHIFT = 256.0
TREE_BITS = 4
_FAN = 1 << TREE_BITS


@summing_kernel
def weigh(matrix: Floats, coef: Floats, weights: Floats) -> None:
    """Fill a cell (shift, w) for each spell."""
    for i in range(len(matrix)):
        predictor = 0.0
        for j in range(len(coef)):
            predictor += matrix[i, j] * coef[j]
        shift = 0.0 if abs(predictor) < _SHIFT / 2 else _SHIFT * np.rint(predictor / _SHIFT)
        weights[i, 0] = shift
        weights[i, 1] = math.exp(predictor - shift)


@kernel
def merge(cells: Floats, places: Integers, totals: Floats) -> None:
    for k in range(len(cells)):
        _add_cell(totals, places[k], cells, k)


@helper
def _index(number: int) -> int:
    """Unsigned, an index spares numba its test for counting from the end."""
    return np.uint64(number)  # type: ignore[return-value]


@helper
def _align(cells: Floats, k: int, shift: float) -> float:
    """Ready a cell for a term with this shift, and return the factor by which to multiply the term."""
    held = cells[k, 0]
    if held == shift:
        return 1.0
    if held > shift:
        return math.exp(shift - held)
    factor = 0.0 if held == -np.inf else math.exp(held - shift)
    cells[k, 0] = shift
    for j in range(1, cells.shape[1]):
        cells[k, j] = cells[k, j] * factor if factor > 0 else 0.0
    return 1.0


@helper
def _add_cell(cells: Floats, k: int, others: Floats, other: int) -> None:
    if others[other, 0] != -np.inf:
        factor = _align(cells, k, others[other, 0])
        for j in range(1, cells.shape[1]):
            cells[k, j] += factor * others[other, j]


@helper
def _add_spell(cells: Floats, k: int, matrix: Floats, weights: Floats, i: int) -> None:
    weight = weights[i, 1] * _align(cells, k, weights[i, 0])
    cells[k, 1] += weight
    for j in range(matrix.shape[1]):
        cells[k, j + 2] += weight * matrix[i, j]


@helper
def _times(weights: Floats, i: int, cells: Floats, k: int) -> float:
    shift = weights[i, 0] + cells[k, 0]
    if shift == 0:
        return float(weights[i, 1] * cells[k, 1])
    return 0.0 if shift == -np.inf else float(weights[i, 1] * cells[k, 1] * math.exp(shift))


@helper
def _query(pivot: int, side: int, distance: int) -> int:
    return pivot + distance - 1 if side else pivot - distance


# Without calipers, the spells of a piece are summed by reach, and those sums run towards the pivot.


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
    for piece in range(len(pivots)):
        for side in range(2):
            table[0, 0] = -np.inf
            for distance in range(1, farthest[side, piece] + 1):
                table[distance, 0], table[distance, 1] = table[distance - 1, 0], table[distance - 1, 1]
                _add_cell(table, distance, hazard, _query(pivots[piece], side, distance))
            for i in range(_index(pieces[piece]), _index(pieces[piece + 1])):
                expected[i] += _times(weights, i, table, _index(reach[side, i]))


# With one caliper, spells join a tree over the caliper's buckets, of which query q wants low[q]:high[q].
# Level l of the tree is tree[levels[l]:levels[l + 1]]. A node counts only if stamped by the present sweep.
# by_reach[side] lists each piece's rows in rising order of reach.


@helper
def _cover(levels: Integers, low: int, high: int, nodes: Integers) -> int:
    """List the nodes that make up these buckets, and count them."""
    count, level = 0, 0
    while low < high:
        top = level == len(levels) - 2
        while low < high and (top or low % _FAN):
            nodes[count] = levels[level] + low
            count, low = count + 1, low + 1
        while low < high and high % _FAN:
            nodes[count] = levels[level] + high - 1
            count, high = count + 1, high - 1
        low, high, level = low >> TREE_BITS, high >> TREE_BITS, level + 1
    return count


@helper
def _stamp(tree: Floats, stamps: Integers, node: int, sweep: int) -> None:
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
            for listed in range(_cover(levels, low[query], high[query], nodes)):
                if stamps[nodes[listed]] == sweep:
                    _add_cell(cells, query, tree, nodes[listed])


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
    for sweep in range(2 * len(pivots)):
        piece, side = sweep >> 1, sweep & 1
        distance = 0
        for k in range(pieces[piece], pieces[piece + 1]):
            i = _index(by_reach[side, k])
            while distance < reach[side, i]:
                distance += 1
                query = _query(pivots[piece], side, distance)
                for listed in range(_cover(levels, low[query], high[query], nodes)):
                    _stamp(tree, stamps, nodes[listed], sweep)
                    _add_cell(tree, nodes[listed], hazard, query)
            for level in range(len(levels) - 1):
                node = _index(levels[level] + (bucket[i] >> (TREE_BITS * level)))
                if stamps[node] == sweep:
                    expected[i] += _times(weights, i, tree, node)


# With several calipers, each query scans its window, rows low[q]:high[q], and tests the other calipers.
# A row is at risk for the queries span[0] <= number[q] < span[1].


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
    """Forward into `cells` if `expected` is empty; otherwise backward, with the hazard in `cells`."""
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
                expected[passing[k]] += _times(weights, passing[k], cells, q)
