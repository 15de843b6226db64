"""Array types, stable sorting by integer keys, and helpers for runs of equal values."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from nestedcc.core.threads import chunks, in_parallel

Array = TypeVar("Array", bound=NDArray[Any])
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]

_CHUNK_ROWS = 1 << 18
# A small study need not wait for the kernels to compile or load.
_MIN_ROWS_FOR_RADIX = 20_000


def take(values: Array, rows: Integers) -> Array:
    """Compute values[rows] on all threads. In a large cohort, nearly every row is a cache miss."""
    result: Array = np.empty_like(values, shape=(len(rows), *values.shape[1:]))

    def fill(part: slice) -> None:
        result[part] = values.take(rows[part], axis=0)

    in_parallel(fill, chunks(len(rows), _CHUNK_ROWS))
    return result


def stable_order(*keys: Integers) -> Integers:
    """Find the permutation that sorts by the first key, then by the next, and so on. Ties keep their order.

    Sorting one word that holds both the keys and the position is several times faster than any indirect sort.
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
            return stable_order(keys[0] >> 32, keys[0] & 0xFFFFFFFF)
        order = stable_order(*keys[1:])
        return take(order, stable_order(take(keys[0], order)))
    packed = np.empty(size, np.int64)

    def pack(part: slice) -> None:
        word = np.subtract(keys[0][part], least[0], dtype=np.int64)
        for key, low, width in zip(keys[1:], least[1:], widths[1:], strict=True):
            word <<= width
            word += np.subtract(key[part], low, dtype=np.int64)
        word <<= position_width
        np.add(word, np.arange(part.start, part.stop), out=packed[part])

    in_parallel(pack, chunks(size, _CHUNK_ROWS))
    if size < _MIN_ROWS_FOR_RADIX:
        packed.sort()
    else:
        from nestedcc.core.radix import sorted_by_bits

        packed = sorted_by_bits(packed, position_width, sum(widths))
    packed &= (1 << position_width) - 1
    return packed


def bincount(numbers: Integers, size: int) -> Integers:
    """Count how often each number below `size` occurs. This works in chunks, since NumPy would copy all to 64 bits."""
    parts = chunks(len(numbers), max(_CHUNK_ROWS, 8 * size))
    return sum(in_parallel(lambda part: np.bincount(numbers[part], minlength=size), parts), np.zeros(size, np.int64))


def inverse(order: Integers) -> Integers:
    """Invert a permutation: give the position at which it puts each element."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


def run_starts(*columns: NDArray[Any]) -> Flags:
    """Mark the first row, and every row in which any column differs from the row before."""
    starts = np.zeros(len(columns[0]), np.bool_)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def boundaries(starts: Flags) -> Integers:
    """Find the edges of the runs that begin where `starts` is true. Run k is rows result[k] to result[k + 1]."""
    return np.append(np.flatnonzero(starts), len(starts))


def offsets(sizes: Integers) -> Integers:
    """Find the edges of consecutive runs of these sizes. Run k is rows result[k] to result[k + 1]."""
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(sizes, dtype=np.int64)])


def index_in_run(sizes: Integers) -> Integers:
    """Number the rows from 0 within each of the consecutive runs of these sizes."""
    edges = offsets(sizes)
    return np.arange(edges[-1]) - np.repeat(edges[:-1], sizes)
