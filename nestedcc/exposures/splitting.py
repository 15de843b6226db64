"""Spells cut wherever an exposure changes, so that every value is constant in each piece."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Floats, Integers, offsets, run_starts
from nestedcc.core.compiled import kernel
from nestedcc.core.searching import search
from nestedcc.exposures.history import Changes


def split(spells: Spells, changes: Sequence[Changes], people: int) -> tuple[Spells, Integers]:
    """The pieces, and the spell from which each comes. A piece's values are those at its stop.

    A spell that is at risk on entry, and changes right then, begins with a piece of no length.
    """
    if not changes:
        return spells, np.arange(len(spells.row))
    low, high = np.empty((2, len(spells.row), len(changes)), np.int64)
    for k, (before, (person, times)) in enumerate(
        zip(offsets(np.array([len(t) for _, t in changes])), changes, strict=False)
    ):
        edges = offsets(np.bincount(person, minlength=people))
        low[:, k] = before + search(times, edges, spells.person, spells.start, before=spells.on_entry)
        high[:, k] = before + search(times, edges, spells.person, spells.stop, before=True)
    most = len(low) + int((high - low).sum())
    parent, stop = np.empty(most, np.int64), np.empty(most)
    count = _merge(np.concatenate([times for _, times in changes]), low, high, spells.stop.copy(), parent, stop)
    parent, stop = parent[:count], stop[:count]

    pieces, is_first = spells.take(parent), run_starts(parent)
    return replace(
        pieces,
        start=np.where(is_first, pieces.start, np.roll(stop, 1)),
        stop=stop,
        on_entry=pieces.on_entry & is_first,
        is_case=pieces.is_case & np.roll(is_first, -1),
    ), parent


@kernel
def _merge(times: Floats, low: Integers, high: Integers, ends: Floats, parent: Integers, stop: Floats) -> int:
    """Spell s is cut at times[low[s, k]:high[s, k]] for each k. Those rise, and are below ends[s]."""
    count = 0
    for s in range(len(ends)):
        cut = -np.inf
        while cut < ends[s]:
            done, cut = cut, ends[s]
            for k in range(low.shape[1]):
                while low[s, k] < high[s, k] and times[low[s, k]] <= done:
                    low[s, k] += 1
                if low[s, k] < high[s, k]:
                    cut = min(cut, times[low[s, k]])
            parent[count], stop[count] = s, cut
            count += 1
    return count
