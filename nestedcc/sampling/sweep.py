"""Sweep over the event times, to count each risk set and to find its k-th member.

`tree` is a tree of counts. Its lowest level has a flag for each position in canonical order, which is 1 while that
spell is at risk. In each higher level, an entry is the sum of 16 entries below it. Level l is tree[levels[l]:levels[l +
1]].

With several calipers, a window on the first is divided into buckets of positions. A second tree has the same flags, but
each bucket is sorted by the second caliper. It counts a bucket's eligible spells without visiting them, so only the
buckets at the window's ends, and those from which a control is drawn, are searched. With buckets of about the square
root of a window, the time for each set grows with that square root.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import isqrt
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from nestedcc.cohort.matching import ranks_of
from nestedcc.cohort.risk_sets import Windows
from nestedcc.core.arrays import Floats, Integers, bincount, boundaries, inverse, offsets, run_starts, stable_order
from nestedcc.core.compiled import helper, kernel
from nestedcc.core.threads import thread_count

_BITS = 4
_FAN = 1 << _BITS
_SPELLS_AT_ONCE = 1 << 17
# A bucket has the square root of this multiple of the widest window. That balances counting with searching.
_BUCKET_SCALE = 32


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


class _Calipers(NamedTuple):
    """The calipers other than the first, and the buckets. Without such calipers, all the arrays are empty.

    Attributes:
        values: As in `Windows`.
        lower: As in `Windows`, for each set.
        upper: As in `Windows`, for each set.
        size: The number of positions in a bucket.
        order: The positions, sorted by bucket and then by the second caliper. An index into this is called a slot.
        slots: The slot of each position.
        ordered: The second caliper's value in each slot.
    """

    values: Floats
    lower: Floats
    upper: Floats
    size: int
    order: Integers
    slots: Integers
    ordered: Floats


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
        sizes = [end - self._base + 1]
        while sizes[-1] > _FAN:
            sizes.append((sizes[-1] >> _BITS) + 1)
        self._levels = offsets(np.array(sizes))
        self._widest = int((high - low).max())
        size, order, second = isqrt(_BUCKET_SCALE * self._widest) + 1, np.empty(0, np.int32), values[:1].ravel()
        if len(second):
            order = stable_order(np.arange(len(second)) // size, ranks_of(second)).astype(np.int32)
        values, lower, upper = map(np.ascontiguousarray, (values, lower, upper))
        self._calipers = _Calipers(values, lower, upper, size, order, inverse(order), second.take(order))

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
        trees = (np.zeros(self._levels[-1], np.int32), np.zeros(self._levels[-1], np.int32), self._levels)
        deck, passing = np.arange(self._widest, dtype=np.int32), np.empty(self._widest + 1, np.int32)
        size = self._calipers.size
        totals, listed_for, marks = np.zeros((3, self._widest // size + size // 64 + 3), np.int64)
        scratch = (deck, passing, totals, listed_for, marks)
        _sweep(*self._changes, *self._sets, self._calipers, *trees, *scratch, offsets(taken), eligible, chosen)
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
    calipers: _Calipers,
    tree: Integers,
    second_tree: Integers,
    levels: Integers,
    deck: Integers,
    passing: Integers,
    totals: Integers,
    listed_for: Integers,
    marks: Integers,
    edges: Integers,
    eligible: Integers,
    chosen: Integers,
) -> None:
    """Fill `eligible`, and replace each draw's steps for set s, chosen[:, edges[s]:edges[s + 1]], by positions.

    Once bucket b has been listed in `passing` for set s, listed_for[b] is s + 1.
    """
    entered = left = 0
    size = calipers.size
    for s in range(len(low)):
        while entered < have_entered[s]:
            _change(tree, second_tree, levels, calipers.slots, entering[entered], 1)
            entered += 1
        while left < have_left[s]:
            _change(tree, second_tree, levels, calipers.slots, leaving[left], -1)
            left += 1
        if skipped[s] >= 0:
            _change(tree, second_tree, levels, calipers.slots, skipped[s], -1)

        before, first = _count_before(tree, levels, low[s]), low[s] // size
        if len(calipers.values) == 0:
            eligible[s] = _count_before(tree, levels, high[s]) - before
        else:
            # The window's bucket b has totals[b] eligible spells before it.
            buckets = -(-high[s] // size) - first
            for b in range(buckets):
                start = (first + b) * size
                totals[b + 1] = totals[b] + _count_bucket(second_tree, levels, calipers, start, low[s], high[s], s)
            eligible[s] = totals[buckets]

        for draw in range(len(chosen)):
            steps = chosen[draw]
            _shuffle(deck, steps, edges[s], edges[s + 1])
            for k in range(edges[s], edges[s + 1]):
                if len(calipers.values) == 0:
                    steps[k] = _find(tree, levels, before + steps[k])
                    continue
                b = 0
                while totals[b + 1] <= steps[k]:
                    b += 1
                if listed_for[b] != s + 1:
                    start, listed_for[b] = (first + b) * size, s + 1
                    _list_bucket(second_tree, calipers, start, low[s], high[s], s, marks, passing[totals[b] :])
                steps[k] = passing[steps[k]]
        if skipped[s] >= 0:
            _change(tree, second_tree, levels, calipers.slots, skipped[s], 1)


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
def _change(tree: Integers, second_tree: Integers, levels: Integers, slots: Integers, position: int, by: int) -> None:
    """Make a spell enter or leave the risk set."""
    _add(tree, levels, position, by)
    if len(slots):
        _add(second_tree, levels, slots[position], by)


@helper
def _slots_within(calipers: _Calipers, start: int, s: int) -> tuple[int, int]:
    """Find the range of slots that match set s on the second caliper, in the bucket that begins at `start`."""
    left = right = start
    size, lower, upper = min(calipers.size, len(calipers.order) - start), calipers.lower[0, s], calipers.upper[0, s]
    while size > 0:
        half = size >> 1
        left += (size - half) * (calipers.ordered[np.uint64(left + half)] < lower)
        right += (size - half) * (calipers.ordered[np.uint64(right + half)] <= upper)
        size = half
    return left, right


@helper
def _is_eligible(second_tree: Integers, calipers: _Calipers, slot: int, low: int, high: int, s: int) -> bool:
    """Return whether a slot is at risk, in the window low:high, and within set s's third and later calipers."""
    position = calipers.order[slot]
    is_eligible = (second_tree[slot] > 0) & (low <= position) & (position < high)
    for c in range(1, len(calipers.values)):
        value = calipers.values[c, position]
        is_eligible &= (calipers.lower[c, s] <= value) & (value <= calipers.upper[c, s])
    return bool(is_eligible)


@helper
def _count_bucket(
    second_tree: Integers, levels: Integers, calipers: _Calipers, start: int, low: int, high: int, s: int
) -> int:
    """Count the spells that are eligible for set s in the bucket that begins at `start`."""
    left, right = _slots_within(calipers, start, s)
    count = 0
    if len(calipers.values) > 1 or start < low or high < start + calipers.size:
        for slot in range(np.uint64(left), np.uint64(right)):
            count += _is_eligible(second_tree, calipers, slot, low, high, s)
    elif right - left > _FAN * _FAN:
        count = _count_before(second_tree, levels, right) - _count_before(second_tree, levels, left)
    else:
        # For a short range, adding the flags is faster than climbing the tree.
        for slot in range(np.uint64(left), np.uint64(right)):
            count += second_tree[slot]
    return count


@helper
def _list_bucket(
    second_tree: Integers, calipers: _Calipers, start: int, low: int, high: int, s: int, marks: Integers, into: Integers
) -> None:
    """List in order the positions that `_count_bucket` counts. `marks` holds zeros, both before and after the call."""
    left, right = _slots_within(calipers, start, s)
    for slot in range(np.uint64(left), np.uint64(right)):
        bit = calipers.order[slot] - start
        marks[np.uint64(bit >> 6)] |= np.int64(_is_eligible(second_tree, calipers, slot, low, high, s)) << (bit & 63)
    count = 0
    for word in range((calipers.size >> 6) + 1):
        while marks[word]:
            into[count] = start + 64 * word + trailing_zeros(marks[word])
            marks[word] &= marks[word] - 1
            count += 1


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
