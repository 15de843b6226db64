"""Generate the draw's random numbers, from SHA-256 of the seed and the case's id and nothing else."""

from collections.abc import Sequence
from hashlib import sha256

import numpy as np

from nestedcc.core.arrays import Floats, Integers, index_in_run, offsets

# Stored with every run. Any change to what docs/draw.md defines needs a new version, and this one must be kept.
DRAW_VERSION = 1

_WORDS_IN_BLOCK, _LONG_WORDS_IN_BLOCK = 8, 4
_WORD_RANGE = 1 << 32


def shuffle_steps(seed: int, case_ids: Sequence[str], eligible: Integers, taken: Integers) -> Integers:
    """Generate the steps of a partial Fisher-Yates shuffle for each set in turn.

    Each set gets `taken` integers. The j-th, counted from 0, is uniform on 0 <= step < `eligible` - j.
    """
    blocks = -(-taken // _WORDS_IN_BLOCK)
    digests = _blocks(seed, case_ids, blocks)
    step = index_in_run(taken)
    set_of = np.repeat(np.arange(len(taken)), taken)
    words: Integers = np.frombuffer(digests, ">u4")[offsets(blocks)[set_of] * _WORDS_IN_BLOCK + step].astype(np.int64)

    bound = eligible[set_of] - step
    # Words at or above this limit are rejected, because they would favour small remainders (modulo bias).
    limit = _WORD_RANGE - _WORD_RANGE % bound
    for k in np.flatnonzero(words >= limit):
        block, word = divmod(int(step[k]), _WORDS_IN_BLOCK)
        attempt = 0
        while words[k] >= limit[k]:
            attempt += 1
            words[k] = np.frombuffer(_block(seed, case_ids[set_of[k]], block, attempt), ">u4")[word]
    words %= bound
    return words


def fractions(seed: int, case_ids: Sequence[str], taken: Integers) -> Floats:
    """Generate `taken` numbers for each set in turn, uniform on 0 < u <= 1 in steps of 2^-53."""
    blocks = -(-taken // _LONG_WORDS_IN_BLOCK)
    words = np.frombuffer(_blocks(seed, case_ids, blocks), ">u8")
    positions = np.repeat(offsets(blocks)[:-1] * _LONG_WORDS_IN_BLOCK, taken) + index_in_run(taken)
    return np.asarray(((words[positions] >> np.uint64(11)) + np.uint64(1)) / 2.0**53)


def _blocks(seed: int, case_ids: Sequence[str], counts: Integers) -> bytes:
    """Concatenate the first `counts` blocks of each case's random stream."""
    pairs = zip(case_ids, counts.tolist(), strict=True)
    return b"".join(_block(seed, case_id, block, 0) for case_id, count in pairs for block in range(count))


def _block(seed: int, case_id: str, block: int, attempt: int) -> bytes:
    """Return one block of a case's random stream: the 32 bytes of a SHA-256 digest."""
    # The id goes last, so that no id, whatever its characters, can be mistaken for the counters.
    return sha256(f"{seed}:{block}:{attempt}:{case_id}".encode()).digest()
