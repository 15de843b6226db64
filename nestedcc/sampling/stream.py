"""The random numbers of the draw: SHA-256 of the seed and the case's id, and nothing else."""

from collections.abc import Sequence
from hashlib import sha256

import numpy as np

from nestedcc.core.arrays import Floats, Integers, offsets, places_in_runs

# Stored with every run. Any change to what docs/draw.md defines needs a new version, beside this one.
DRAW_VERSION = 1

_WORDS_IN_BLOCK, _LONG_WORDS_IN_BLOCK = 8, 4
_WORD_RANGE = 1 << 32


def shuffle_steps(seed: int, case_ids: Sequence[str], eligible: Integers, taken: Integers) -> Integers:
    """For each set in turn, `taken` numbers, of which the j-th (from 0) is uniform below `eligible` - j."""
    blocks = -(-taken // _WORDS_IN_BLOCK)
    digests = _blocks(seed, case_ids, blocks)
    step = places_in_runs(taken)
    owner = np.repeat(np.arange(len(taken)), taken)
    words: Integers = np.frombuffer(digests, ">u4")[offsets(blocks)[owner] * _WORDS_IN_BLOCK + step].astype(np.int64)

    bound = eligible[owner] - step
    # Words from here up would favour the small remainders.
    limit = _WORD_RANGE - _WORD_RANGE % bound
    for k in np.flatnonzero(words >= limit):
        block, word = divmod(int(step[k]), _WORDS_IN_BLOCK)
        attempt = 0
        while words[k] >= limit[k]:
            attempt += 1
            words[k] = np.frombuffer(_block(seed, case_ids[owner[k]], block, attempt), ">u4")[word]
    words %= bound
    return words


def fractions(seed: int, case_ids: Sequence[str], taken: Integers) -> Floats:
    """For each set in turn, `taken` numbers that are uniform above 0 and up to 1, in steps of 2^-53."""
    blocks = -(-taken // _LONG_WORDS_IN_BLOCK)
    words = np.frombuffer(_blocks(seed, case_ids, blocks), ">u8")
    places = np.repeat(offsets(blocks)[:-1] * _LONG_WORDS_IN_BLOCK, taken) + places_in_runs(taken)
    return np.asarray(((words[places] >> np.uint64(11)) + np.uint64(1)) / 2.0**53)


def _blocks(seed: int, case_ids: Sequence[str], counts: Integers) -> bytes:
    pairs = zip(case_ids, counts.tolist(), strict=True)
    return b"".join(_block(seed, case_id, block, 0) for case_id, count in pairs for block in range(count))


def _block(seed: int, case_id: str, block: int, attempt: int) -> bytes:
    # The id goes last, so that no id, whatever its characters, can be mistaken for the counters.
    return sha256(f"{seed}:{block}:{attempt}:{case_id}".encode()).digest()
