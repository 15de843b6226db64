"""Split spells wherever an exposure changes, so that all values are constant within each piece."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nestedcc.cohort.matching import Caliper
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Flags, Floats, Integers, take
from nestedcc.core.compiled import kernel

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
        # Copying bytes needs only one compiled kernel for all types.
        steps, filled = (array.view(np.int8).reshape(-1, array.itemsize) for array in (self.values, values))
        _fill(*self.changes, pieces.stop, edges, steps, filled)
        return values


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


def split(spells: Spells, changes: Sequence[Changes]) -> tuple[Spells, Integers]:
    """Split the spells at the times in `changes`, and return the pieces and the spell that each comes from.

    A piece has the values that apply at its stop time. If a spell is at risk on entry and a value changes at exactly
    that time, the spell begins with a piece of zero length.
    """
    if not changes:
        return spells, np.arange(len(spells.row))
    person, times = union(changes)
    size = len(spells.row) + len(times)
    parent, limits, flags = np.empty(size, np.int32), np.empty((2, size)), np.empty((2, size), np.bool_)
    # Copies, since numba would compile again for each type of array.
    whole_limits, whole_flags = np.array([spells.start, spells.stop]), np.array([spells.on_entry, spells.is_case])
    count = _cut(person, times, spells.person.astype(np.int32), whole_limits, whole_flags, parent, limits, flags)
    parent, zero = parent[:count], spells.scale.zero
    (start, stop), (on_entry, is_case) = limits[:, :count], flags[:, :count]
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
def _cut(
    people: Integers,
    times: Floats,
    person: Integers,
    whole_limits: Floats,
    whole_flags: Flags,
    parent: Integers,
    limits: Floats,
    flags: Flags,
) -> int:
    """Write the pieces, and return their number. The limits are start and stop, and the flags on_entry and is_case."""
    start, stop, on_entry, is_case = whole_limits[0], whole_limits[1], whole_flags[0], whole_flags[1]
    k = count = 0
    for s in range(len(person)):
        while k < len(times) and (
            (people[k], times[k]) < (person[s], start[s])
            or ((people[k], times[k]) == (person[s], start[s]) and not on_entry[s])
        ):
            k += 1
        limits[0, count], flags[0, count] = start[s], on_entry[s]
        while k < len(times) and people[k] == person[s] and times[k] < stop[s]:
            parent[count], limits[1, count], flags[1, count] = s, times[k], False
            limits[0, count + 1], flags[0, count + 1] = times[k], False
            k, count = k + 1, count + 1
        parent[count], limits[1, count], flags[1, count] = s, stop[s], is_case[s]
        count += 1
    return count


@kernel
def _fill(person: Integers, times: Floats, stop: Floats, edges: Integers, steps: Integers, values: Integers) -> None:
    """Copy the value of each step to the pieces that stop after it, up to the person's next step."""
    piece = 0
    for k in range(len(times)):
        piece, end = max(piece, edges[person[k]]), edges[person[k] + 1]
        until = times[k + 1] if k + 1 < len(times) and person[k + 1] == person[k] else np.inf
        while piece < end and stop[piece] <= until:
            if stop[piece] > times[k]:
                for byte in range(steps.shape[1]):
                    values[piece, byte] = steps[k, byte]
            piece += 1
