"""Split spells wherever an exposure changes, so that all values are constant within each piece."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Floats, Integers, offsets, run_starts
from nestedcc.core.compiled import kernel
from nestedcc.core.searching import search
from nestedcc.exposures.history import Changes


def split(spells: Spells, changes: Sequence[Changes], people: int) -> tuple[Spells, Integers]:
    """Split the spells at the times in `changes`, and return the pieces and the spell that each comes from.

    A piece has the values that apply at its stop time. If a spell is at risk on entry and a value changes at exactly
    that time, the spell begins with a piece of zero length.
    """
    if not changes:
        return spells, np.arange(len(spells.row))
    low, high = np.empty((2, len(spells.row), len(changes)), np.int64)
    starts = offsets(np.array([len(times) for _, times in changes]))
    for k, (person, times) in enumerate(changes):
        edges = offsets(np.bincount(person, minlength=people))
        low[:, k] = starts[k] + search(times, edges, spells.person, spells.start, before=spells.on_entry)
        high[:, k] = starts[k] + search(times, edges, spells.person, spells.stop, before=True)
    max_pieces = len(low) + int((high - low).sum())
    parent, stop = np.empty(max_pieces, np.int64), np.empty(max_pieces)
    count = _merge(np.concatenate([times for _, times in changes]), low, high, spells.stop.copy(), parent, stop)
    parent, stop = parent[:count], stop[:count]

    pieces, is_first = spells.take(parent), run_starts(parent)
    start = np.where(is_first, pieces.start, np.roll(stop, 1))
    on_entry, is_case = pieces.on_entry & is_first, pieces.is_case & np.roll(is_first, -1)
    return replace(pieces, start=start, stop=stop, on_entry=on_entry, is_case=is_case), parent


@kernel
def _merge(times: Floats, low: Integers, high: Integers, ends: Floats, parent: Integers, stop: Floats) -> int:
    """Merge each spell's cut times, write each piece's `parent` and `stop`, and return the number of pieces.

    Spell s is cut at times[low[s, k]:high[s, k]] for each k. Each of those lists is sorted, and is below ends[s].
    """
    count = 0
    for s in range(len(ends)):
        cut = -np.inf
        while cut < ends[s]:
            previous, cut = cut, ends[s]
            for k in range(low.shape[1]):
                while low[s, k] < high[s, k] and times[low[s, k]] <= previous:
                    low[s, k] += 1
                if low[s, k] < high[s, k]:
                    cut = min(cut, times[low[s, k]])
            parent[count], stop[count] = s, cut
            count += 1
    return count
