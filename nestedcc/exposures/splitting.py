"""Split spells wherever an exposure changes, so that all values are constant within each piece."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nestedcc.cohort.matching import Caliper, ranks_of
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Array, Floats, Integers, offsets, stable_order, take
from nestedcc.core.compiled import kernel
from nestedcc.core.searching import run_edges, search

# The person and the time of each change of value, sorted by person and then by time.
Changes: TypeAlias = tuple[Integers, Floats]


@dataclass(frozen=True)
class Steps:
    """An exposure as a step function of each person's time.

    Attributes:
        changes: The distinct times at which the value may change.
        values: The value just after each of those times.
        initial: The value up to a person's first change.
    """

    changes: Changes
    values: NDArray[Any]
    initial: Any

    def of_pieces(self, pieces: Spells, edges: Integers) -> NDArray[Any]:
        """Return the value at the stop of each piece. The pieces of person k are edges[k]:edges[k + 1]."""
        values = np.full(len(pieces.stop), self.initial, self.values.dtype)
        _fill(*self.changes, pieces.stop, edges, self.values, values)
        return values


def in_order(person: Integers, times: Floats) -> Changes:
    """Sort changes by person and time."""
    order = stable_order(person, ranks_of(times)) if len(times) else np.empty(0, np.int64)
    return person[order], times[order]


def union(lists: Sequence[Changes]) -> Changes:
    """Merge lists of changes into one, without repeats. The shortest lists are merged first, to copy the least."""
    heap = [(len(times), k, person.astype(np.int32, copy=False), times) for k, (person, times) in enumerate(lists)]
    heap.append((0, -1, np.empty(0, np.int32), np.empty(0)))
    heapq.heapify(heap)
    while len(heap) > 1:
        first, second = heapq.heappop(heap), heapq.heappop(heap)
        person, times = np.empty(first[0] + second[0], np.int32), np.empty(first[0] + second[0])
        count = _merge(*first[2:], *second[2:], person, times)
        heapq.heappush(heap, (count, first[1], person[:count], times[:count]))
    return heap[0][2:]


def split(spells: Spells, changes: Sequence[Changes], people: int) -> tuple[Spells, Integers]:
    """Split the spells at the times in `changes`, and return the pieces and the spell that each comes from.

    A piece has the values that apply at its stop time. If a spell is at risk on entry and a value changes at exactly
    that time, the spell begins with a piece of zero length.
    """
    if not changes:
        return spells, np.arange(len(spells.row))
    person, times = union(changes)
    edges = run_edges(person, people)
    low = search(times, edges, spells.person, spells.start, before=spells.on_entry)
    cuts = np.maximum(search(times, edges, spells.person, spells.stop, before=True) - low, 0)
    first = offsets(cuts + 1)
    parent, (start, stop) = np.empty(first[-1], np.int32), np.empty((2, first[-1]))
    _cut(times, low, first, parent, start, stop)
    start[first[:-1]], stop[first[1:] - 1], zero = spells.start, spells.stop, spells.scale.zero
    on_entry, is_case = np.zeros((2, first[-1]), np.bool_)
    on_entry[first[:-1]], is_case[first[1:] - 1] = spells.on_entry, spells.is_case
    row, person, stratum = (take(numbers, parent) for numbers in (spells.row, spells.person, spells.stratum))
    calipers = [Caliper(take(caliper.values, parent), caliper.width) for caliper in spells.calipers]
    scale = replace(spells.scale, zero=None if zero is None else take(zero, parent))
    return Spells(row, person, start, stop, on_entry, is_case, stratum, calipers, scale), parent


@kernel
def _merge(
    person: Integers, times: Floats, other_person: Integers, other_times: Floats, people: Integers, merged: Floats
) -> int:
    """Merge two lists of changes into `people` and `merged`, and return their length. Infinite times are left out."""
    i = j = count = 0
    while i < len(times) or j < len(other_times):
        if j == len(other_times) or (i < len(times) and (person[i], times[i]) <= (other_person[j], other_times[j])):
            people[count], merged[count] = person[i], times[i]
            i += 1
        else:
            people[count], merged[count] = other_person[j], other_times[j]
            j += 1
        is_repeat = count > 0 and (people[count - 1] == people[count]) & (merged[count - 1] == merged[count])
        count += (merged[count] < np.inf) & (not is_repeat)
    return count


@kernel
def _cut(times: Floats, low: Integers, first: Integers, parent: Integers, start: Floats, stop: Floats) -> None:
    """Divide spell s into the pieces first[s]:first[s + 1], at the times from low[s] onwards."""
    for s in range(len(low)):
        parent[first[s]] = s
        for piece in range(first[s] + 1, first[s + 1]):
            parent[piece] = s
            stop[piece - 1] = start[piece] = times[low[s] + piece - first[s] - 1]


@kernel
def _fill(person: Integers, times: Floats, stop: Floats, edges: Integers, steps: Array, values: Array) -> None:
    """Copy to each piece the value of its person's last step before its stop, if there is one."""
    end = 0
    while end < len(times):
        first = k = end
        while end < len(times) and person[end] == person[first]:
            end += 1
        for piece in range(edges[person[first]], edges[person[first] + 1]):
            # A person's spells may be in any order, so the search may have to go back.
            while k > first and times[k - 1] >= stop[piece]:
                k -= 1
            while k < end and times[k] < stop[piece]:
                k += 1
            if k > first:
                values[piece] = steps[k - 1]
