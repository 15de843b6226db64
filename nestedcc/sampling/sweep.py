"""The sweep over event times, which counts risk sets and finds their k-th members.

`tree` holds a flag for each position in canonical order, true while that spell is at risk, and above the
flags levels of counts, each entry the sum of 16 below it. Level l is tree[levels[l]:levels[l + 1]].
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nestedcc.cohort.risk_sets import Windows
from nestedcc.core.arrays import Floats, Integers, boundaries, counts_of, offsets, run_starts, stable_order
from nestedcc.core.compiled import helper, kernel
from nestedcc.core.threads import thread_count

_BITS = 4
_FAN = 1 << _BITS
_SPELLS_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Openings:
    """The sets to be filled, in order of `rank`.

    `case` says whose window a set has. `own` is the position that it must pass over, or -1.
    """

    rank: Integers
    case: Integers
    own: Integers


def parts_of(low: Integers, high: Integers, stratum: Integers) -> list[slice]:
    """Runs of these sets, for a sweep each. The result is exact, so the work may be cut in any way.

    A part is a few whole strata, which the processor's cache can hold; or, of a large one, a thread's share.
    """
    edges = boundaries(run_starts(stratum))
    sizes = np.maximum.reduceat(high, edges[:-1]) - np.minimum.reduceat(low, edges[:-1]) + 1
    before, parts = offsets(sizes), []
    groups = boundaries(run_starts(before[:-1] // _SPELLS_AT_ONCE))
    for first, last in pairwise(groups.tolist()):
        shares = max(round((before[last] - before[first]) / before[-1] * thread_count()), 1)
        cuts = np.unique(np.linspace(edges[first], edges[last], shares + 1).astype(np.int64))
        parts += [slice(start, stop) for start, stop in pairwise(cuts.tolist())]
    return parts


class Sweep:
    """A sweep over some consecutive sets. `first` and `last` are the spells' ranks in canonical order."""

    def __init__(self, first: Integers, last: Integers, windows: Windows, openings: Openings, part: slice) -> None:
        rank, case = openings.rank[part], openings.case[part]
        low, high = windows.low[case], windows.high[case]
        self._base, end = int(low.min()), int(high.max())
        first = np.maximum(first[self._base : end], np.int32(rank[0]))
        last = np.minimum(last[self._base : end], np.int32(rank[-1] + 1))
        met = np.flatnonzero(first < last).astype(np.int32)
        # The spells as they enter, and how many have by each set; and the same as they leave.
        self._changes = (*_in_turn(met, first, rank), *_in_turn(met, last, rank))
        self._sets = (low - self._base, high - self._base, openings.own[part] - self._base)
        self._calipers = (
            np.ascontiguousarray(windows.values[:, self._base : end]),
            np.ascontiguousarray(windows.lower[:, case]),
            np.ascontiguousarray(windows.upper[:, case]),
        )
        sizes = [end - self._base + 1]
        while sizes[-1] > _FAN:
            sizes.append((sizes[-1] >> _BITS) + 1)
        self._levels = offsets(np.array(sizes))
        self._widest = int((high - low).max())

    def count(self) -> Integers:
        """The number of eligible controls for each set."""
        return self._run(np.zeros(len(self._sets[0]), np.int64), np.empty((0, 0), np.int64))

    def select(self, taken: Integers, steps: Integers) -> Integers:
        """The positions of the controls, set after set and rank after rank. `steps` may have a row a draw."""
        chosen = np.array(steps, ndmin=2)
        self._run(taken, chosen)
        return (chosen + self._base).reshape(steps.shape)

    def _run(self, taken: Integers, chosen: Integers) -> Integers:
        eligible = np.empty(len(taken), np.int64)
        tree = np.zeros(self._levels[-1], np.int32)
        deck, passing = np.arange(self._widest, dtype=np.int32), np.empty(self._widest + 1, np.int32)
        edges = offsets(taken)
        _sweep(*self._changes, *self._sets, *self._calipers, tree, self._levels, deck, passing, edges, eligible, chosen)
        return eligible


def _in_turn(spells: Integers, ranks: Integers, of_sets: Integers) -> tuple[Integers, Integers]:
    least = int(of_sets[0])
    own = ranks.take(spells) - least
    return spells.take(stable_order(own)), np.cumsum(counts_of(own, int(of_sets[-1]) - least + 2))[of_sets - least]


@kernel
def _sweep(
    entering: Integers,
    have_entered: Integers,
    leaving: Integers,
    have_left: Integers,
    low: Integers,
    high: Integers,
    own: Integers,
    values: Floats,
    lower: Floats,
    upper: Floats,
    tree: Integers,
    levels: Integers,
    deck: Integers,
    passing: Integers,
    edges: Integers,
    eligible: Integers,
    chosen: Integers,
) -> None:
    """Fill `eligible`, and replace each draw's steps for set s, chosen[:, edges[s]:edges[s + 1]], by positions."""
    entered = left = 0
    for s in range(len(low)):
        while entered < have_entered[s]:
            _add(tree, levels, entering[entered], 1)
            entered += 1
        while left < have_left[s]:
            _add(tree, levels, leaving[left], -1)
            left += 1
        if own[s] >= 0:
            _add(tree, levels, own[s], -1)

        before = _count_before(tree, levels, low[s])
        if len(values) == 0:
            eligible[s] = _count_before(tree, levels, high[s]) - before
        else:
            eligible[s] = _filter(tree, low[s], high[s], values, lower, upper, s, passing)

        for draw in range(len(chosen)):
            steps = chosen[draw]
            _shuffle(deck, steps, edges[s], edges[s + 1])
            for k in range(edges[s], edges[s + 1]):
                steps[k] = _find(tree, levels, before + steps[k]) if len(values) == 0 else passing[steps[k]]
        if own[s] >= 0:
            _add(tree, levels, own[s], 1)


@kernel
def deal(deck: Integers, steps: Integers, edges: Integers) -> None:
    """Replace the shuffle steps of each list, steps[edges[s]:edges[s + 1]], by places in it. `deck` is 0, 1, ..."""
    for s in range(len(edges) - 1):
        _shuffle(deck, steps, edges[s], edges[s + 1])


@helper
def _add(tree: Integers, levels: Integers, position: int, change: int) -> None:
    for level in range(len(levels) - 1):
        tree[np.uint64(levels[level] + position)] += change
        position >>= _BITS


@helper
def _count_before(tree: Integers, levels: Integers, position: int) -> int:
    count = 0
    for level in range(len(levels) - 1):
        for node in range(position & -_FAN, position):
            count += tree[np.uint64(levels[level] + node)]
        position >>= _BITS
    return count


@helper
def _find(tree: Integers, levels: Integers, skipped: int) -> int:
    """The position of the spell at risk that has `skipped` others before it."""
    node = 0
    for level in range(len(levels) - 2, -1, -1):
        node <<= _BITS
        while tree[np.uint64(levels[level] + node)] <= skipped:
            skipped -= tree[np.uint64(levels[level] + node)]
            node += 1
    return node


@helper
def _filter(
    tree: Integers, low: int, high: int, values: Floats, lower: Floats, upper: Floats, s: int, passing: Integers
) -> int:
    """List the window's positions that are at risk and within the further calipers, and count them."""
    count = 0
    for position in range(low, high):
        passing[count] = position
        count += tree[position]
    for c in range(len(values)):
        candidates, count = count, 0
        for k in range(candidates):
            position = passing[k]
            passing[count] = position
            count += (lower[c, s] <= values[c, position]) & (values[c, position] <= upper[c, s])
    return count


@helper
def _shuffle(deck: Integers, steps: Integers, start: int, stop: int) -> None:
    """Replace the steps of a partial Fisher-Yates shuffle by its first cards. `deck` is 0, 1, ... before and after."""
    for j in range(stop - start):
        other = j + steps[start + j]
        steps[start + j] = deck[other]
        deck[other] = deck[j]
    # A place beyond the first cards changes only when its own card is dealt.
    for j in range(stop - start):
        deck[j] = j
        deck[steps[start + j]] = steps[start + j]
