"""Sweep over the event times, to count each risk set and to find its k-th member.

`tree` is a tree of counts. Its lowest level has a flag for each position in canonical order, which is 1 while that
spell is at risk. In each higher level, an entry is the sum of 16 entries below it. Level l is tree[levels[l]:levels[l +
1]].
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nestedcc.cohort.risk_sets import Windows
from nestedcc.core.arrays import Floats, Integers, bincount, boundaries, offsets, run_starts, stable_order
from nestedcc.core.compiled import helper, kernel
from nestedcc.core.threads import thread_count

_BITS = 4
_FAN = 1 << _BITS
_SPELLS_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Requests:
    """List the sets that need controls, in order of `rank`.

    Attributes:
        rank: The rank of each set's event time.
        case: The case whose window each set uses.
        skipped: The position that each set must not draw, which is that of its own case, or -1.
    """

    rank: Integers
    case: Integers
    skipped: Integers


def parts_of(low: Integers, high: Integers, stratum: Integers) -> list[slice]:
    """Partition the sets into consecutive runs, each for one sweep. The result does not depend on the partition.

    A part is either a few whole strata, which fit in the processor's cache, or one thread's share of a large stratum.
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
    """A sweep counts and selects the controls of some consecutive sets.

    `first` and `last` give the ranks at which each spell enters and leaves the risk set, with the spells in canonical
    order.
    """

    def __init__(self, first: Integers, last: Integers, windows: Windows, requests: Requests, part: slice) -> None:
        rank, case = requests.rank[part], requests.case[part]
        low, high = windows.low[case], windows.high[case]
        self._base, end = int(low.min()), int(high.max())
        first = np.maximum(first[self._base : end], np.int32(rank[0]))
        last = np.minimum(last[self._base : end], np.int32(rank[-1] + 1))
        active = np.flatnonzero(first < last).astype(np.int32)
        # The spells in order of entering, and how many have entered by each set's time; then the same for leaving.
        self._changes = (*_sort_by_rank(active, first, rank), *_sort_by_rank(active, last, rank))
        self._sets = (low - self._base, high - self._base, requests.skipped[part] - self._base)
        values, lower, upper = windows.values[:, self._base : end], windows.lower[:, case], windows.upper[:, case]
        self._calipers = (np.ascontiguousarray(values), np.ascontiguousarray(lower), np.ascontiguousarray(upper))
        sizes = [end - self._base + 1]
        while sizes[-1] > _FAN:
            sizes.append((sizes[-1] >> _BITS) + 1)
        self._levels = offsets(np.array(sizes))
        self._widest = int((high - low).max())

    def count(self) -> Integers:
        """Count the eligible controls of each set."""
        return self._run(np.zeros(len(self._sets[0]), np.int64), np.empty((0, 0), np.int64))

    def select(self, taken: Integers, steps: Integers) -> Integers:
        """Return the positions of the controls, by set and then by rank. `steps` may have a row for each draw."""
        chosen = np.array(steps, ndmin=2)
        self._run(taken, chosen)
        return (chosen + self._base).reshape(steps.shape)

    def _run(self, taken: Integers, chosen: Integers) -> Integers:
        """Run the sweep. Replace the steps in `chosen` with positions, and return the numbers of eligible controls."""
        eligible = np.empty(len(taken), np.int64)
        tree = np.zeros(self._levels[-1], np.int32)
        deck, passing = np.arange(self._widest, dtype=np.int32), np.empty(self._widest + 1, np.int32)
        edges = offsets(taken)
        _sweep(*self._changes, *self._sets, *self._calipers, tree, self._levels, deck, passing, edges, eligible, chosen)
        return eligible


def _sort_by_rank(spells: Integers, ranks: Integers, set_ranks: Integers) -> tuple[Integers, Integers]:
    """Sort the spells by `ranks`, and count for each set the spells whose rank is at most the set's rank."""
    lowest = int(set_ranks[0])
    shifted = ranks.take(spells) - lowest
    totals = np.cumsum(bincount(shifted, int(set_ranks[-1]) - lowest + 2))
    return spells.take(stable_order(shifted)), totals[set_ranks - lowest]


@kernel
def _sweep(
    entering: Integers,
    have_entered: Integers,
    leaving: Integers,
    have_left: Integers,
    low: Integers,
    high: Integers,
    skipped: Integers,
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
        if skipped[s] >= 0:
            _add(tree, levels, skipped[s], -1)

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
        if skipped[s] >= 0:
            _add(tree, levels, skipped[s], 1)


@kernel
def resolve_steps(deck: Integers, steps: Integers, edges: Integers) -> None:
    """Replace the shuffle steps of each list, steps[edges[s]:edges[s + 1]], with positions in that list.

    `deck` must hold 0, 1, 2 and so on.
    """
    for s in range(len(edges) - 1):
        _shuffle(deck, steps, edges[s], edges[s + 1])


@helper
def _add(tree: Integers, levels: Integers, position: int, change: int) -> None:
    """Add `change` to a position's flag, and to every count above it in the tree."""
    for level in range(len(levels) - 1):
        tree[np.uint64(levels[level] + position)] += change
        position >>= _BITS


@helper
def _count_before(tree: Integers, levels: Integers, position: int) -> int:
    """Count the spells at risk before this position."""
    count = 0
    for level in range(len(levels) - 1):
        for node in range(position & -_FAN, position):
            count += tree[np.uint64(levels[level] + node)]
        position >>= _BITS
    return count


@helper
def _find(tree: Integers, levels: Integers, skipped: int) -> int:
    """Return the position of the spell at risk that has exactly `skipped` spells at risk before it."""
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
    """List in `passing` the window's positions that are at risk and within the other calipers, and count them."""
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
    """Replace the steps of a partial Fisher-Yates shuffle with the elements that it selects.

    `deck` holds 0, 1, 2 and so on, both before and after the call.
    """
    for j in range(stop - start):
        other = j + steps[start + j]
        steps[start + j] = deck[other]
        deck[other] = deck[j]
    # This restores the deck, because a later position changes only if its original element was selected.
    for j in range(stop - start):
        deck[j] = j
        deck[steps[start + j]] = steps[start + j]
