"""Binary search within groups: a stratum's event times, or a person's records."""

import numpy as np

from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.compiled import kernel
from nestedcc.core.threads import chunks, in_parallel

_LARGEST_TABLE = 1 << 22


def search(ordered: Floats, bounds: Integers, group: Integers, values: Floats, before: Flags | bool) -> Integers:
    """Find each value's position in its group's part of `ordered`: after the values equal to it, or `before` them."""
    places = np.empty(len(values), np.int32)
    side = np.full(len(values), before) if isinstance(before, bool) else before

    def search_part(part: slice) -> None:
        # A copy, since numba would compile a second time for the read-only arrays that polars returns.
        groups = group[part].astype(np.int32, copy=False)
        _search_groups(ordered, bounds, groups, values[part].copy(), side[part], places[part])

    in_parallel(search_part, chunks(len(values)))
    return places


def search_days(ordered: Floats, bounds: Integers, group: Integers, days: Floats, before: Flags | bool) -> Integers:
    """Do what `search` does, among whole numbers. If their range is small, a look-up table is several times faster."""
    zero = ordered.min() - 1 if len(ordered) else 0
    span = ordered.max(initial=zero) - zero + 1
    if not span * len(bounds) < min(2 * len(days), _LARGEST_TABLE):
        return search(ordered, bounds, group, days, before)
    width, places = int(span), np.empty(len(days), np.int32)
    keys = np.repeat(np.arange(len(bounds) - 1) * width, np.diff(bounds)) + (ordered - zero).astype(np.int64)
    table = np.cumsum(np.bincount(keys, minlength=width * len(bounds)), dtype=np.int32)

    def look_up(part: slice) -> None:
        day = days[part] - zero
        # A spell may start within a day. No whole number is then equal to it, so it makes no difference to be before.
        day -= (before if isinstance(before, bool) else before[part]) & (day == np.floor(day))
        places[part] = table.take(day.clip(0, width - 1, out=day).astype(np.int64) + group[part] * width)

    in_parallel(look_up, chunks(len(days)))
    return places


@kernel
def _search_groups(
    ordered: Floats, bounds: Integers, group: Integers, values: Floats, before: Flags, places: Integers
) -> None:
    for i in range(len(values)):
        low = bounds[group[i]]
        size = bounds[group[i] + 1] - low
        value, after = values[i], not before[i]
        # Arithmetic in place of a branch, which the processor would mispredict every other time.
        while size > 0:
            half = size >> 1
            probe = ordered[np.uint64(low + half)]
            low += (size - half) * ((probe < value) | (after & (probe == value)))
            size = half
        places[i] = low


def run_edges(ordered: Integers, size: int) -> Integers:
    """Find the run of each number below `size` in a sorted array. Number k is at result[k]:result[k + 1]."""
    edges = np.zeros(size + 1, np.int64)
    _find_run_edges(ordered.astype(np.int32, copy=False), edges)
    return edges


@kernel
def _find_run_edges(ordered: Integers, edges: Integers) -> None:
    for i in range(len(ordered)):
        edges[np.uint64(ordered[i] + 1)] = i + 1
    end = 0
    for k in range(len(edges)):
        edges[k] = end = max(end, edges[k])
