"""Array types, and ordering by integer keys."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]


def stable_order(*keys: Integers) -> Integers:
    """The permutation that sorts by the first key, then by the next, and so on. Ties keep their order.

    Sorting one word that packs the keys and the position is several times faster than any indirect sort.
    """
    size = len(keys[0])
    if size == 0:
        return np.empty(0, np.int64)
    least = [int(key.min()) for key in keys]
    widths = [(int(key.max()) - low).bit_length() for key, low in zip(keys, least, strict=True)]
    position_width = (size - 1).bit_length()
    if sum(widths) == 0:
        return np.arange(size)
    if sum(widths) + position_width > 63:
        if len(keys) == 1:
            return np.argsort(keys[0], kind="stable")
        order = stable_order(*keys[1:])
        return order[stable_order(keys[0][order])]
    packed = np.subtract(keys[0], least[0], dtype=np.int64)
    for key, low, width in zip(keys[1:], least[1:], widths[1:], strict=True):
        packed <<= width
        packed += np.subtract(key, low, dtype=np.int64)
    packed <<= position_width
    packed += np.arange(size)
    packed.sort()
    packed &= (1 << position_width) - 1
    return packed


def inverse(order: Integers) -> Integers:
    """Where a permutation puts each element."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


def run_starts(*columns: NDArray[Any]) -> Flags:
    """True at the first row, and wherever any column differs from the row before."""
    starts = np.zeros(len(columns[0]), np.bool_)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def boundaries(starts: Flags) -> Integers:
    """For runs that begin where `starts` is true: run k is rows result[k] to result[k + 1]."""
    return np.append(np.flatnonzero(starts), len(starts))


def offsets(sizes: Integers) -> Integers:
    """For runs of these sizes laid end to end: run k is rows result[k] to result[k + 1]."""
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(sizes, dtype=np.int64)])


def places_in_runs(sizes: Integers) -> Integers:
    """0, 1, ... within each of the runs of these sizes."""
    edges = offsets(sizes)
    return np.arange(edges[-1]) - np.repeat(edges[:-1], sizes)
