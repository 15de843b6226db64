"""A radix sort on all threads. NumPy's sort uses one, and on some processors takes ten times as long as this."""

import numpy as np
from numpy.typing import NDArray

from nestedcc.core.compiled import kernel
from nestedcc.core.threads import chunks, in_parallel, thread_count

Words = NDArray[np.int64]
# With this many bits, the buckets' write positions fit in the processor's cache.
_MAX_BITS = 11
_MIN_SHARE = 1 << 17


def sorted_by_bits(words: Words, lowest: int, width: int) -> Words:
    """Sort by `width` bits, from bit `lowest` upwards. Ties keep their order, and `words` is overwritten."""
    passes = -(-width // _MAX_BITS)
    bits, spare = -(-width // passes), np.empty_like(words)
    for shift in range(lowest, lowest + width, bits):
        _sort_by_digit(words, shift, bits, spare)
        words, spare = spare, words
    return words


def _sort_by_digit(words: Words, shift: int, bits: int, into: Words) -> None:
    parts = chunks(len(words), max(len(words) // thread_count() + 1, _MIN_SHARE))
    counts = np.zeros((len(parts), 1 << bits), np.int64)
    in_parallel(lambda k: _count(words[parts[k]], shift, counts[k]), range(len(parts)))
    # The positions are in order of bucket and, within a bucket, of chunk.
    places = np.ascontiguousarray(np.cumsum(counts.T).reshape(-1, len(parts)).T - counts)
    in_parallel(lambda k: _place(words[parts[k]], shift, places[k], into), range(len(parts)))


@kernel
def _count(words: Words, shift: int, counts: Words) -> None:
    mask = len(counts) - 1
    for i in range(len(words)):
        counts[np.uint64((words[i] >> shift) & mask)] += 1


@kernel
def _place(words: Words, shift: int, places: Words, into: Words) -> None:
    mask = len(places) - 1
    for i in range(len(words)):
        digit = np.uint64((words[i] >> shift) & mask)
        into[np.uint64(places[digit])] = words[i]
        places[digit] += 1
