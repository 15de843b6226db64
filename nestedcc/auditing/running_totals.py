"""Recount all risk sets at once when there are no calipers.

Each spell is added to a running total at the first set for which it is at risk, and subtracted after the last.
"""

import numpy as np
import polars as pl

from nestedcc.auditing.traits import REUSE, Numbering, Totals, Traits
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.compiled import kernel
from nestedcc.core.threads import chunks, in_parallel, thread_count

_CHUNK_ROWS = 1 << 16
_MAX_TABLE_SIZE = 1 << 22


def running_totals(
    spells: pl.DataFrame, order: "SetOrder", traits: Traits, first_use: Integers, cases_are_eligible: bool
) -> Totals:
    """Count the people at risk in every set, and compute each trait's total and sum of squares over them.

    `first_use` has, for each person, the `set_row` of the first set in which the person is a control.
    """
    fixed, changing = list(traits.of_spells), [*traits.after, REUSE]

    def changes_of(chunk: slice) -> Integers:
        changes = np.zeros((order.count + 1, 1 + len(changing) + 2 * len(fixed)), np.int64)
        for start in range(chunk.start, chunk.stop, _CHUNK_ROWS):
            rows = slice(start, min(start + _CHUNK_ROWS, chunk.stop))
            part, times = spells[rows], [after[rows] for after in traits.after.values()]
            first, last, *since = order.spanned(part, cases_are_eligible, times)
            since.append(first_use.take(part["person"].to_numpy()) + 1)
            values = np.array([column[rows] for column in traits.of_spells.values()], np.int16)
            _add(first, last, np.array(since, np.int64), values, changes)
        return changes

    per_thread = chunks(len(spells), max(len(spells) // thread_count() + 1, _CHUNK_ROWS, 16 * order.count))
    changes = sum(in_parallel(changes_of, per_thread))
    count, *sums = np.cumsum(changes, axis=0)[:-1].T.astype(np.float64)
    binary, sums = dict(zip(changing, sums, strict=False)), sums[len(changing) :]
    return count, dict(zip(fixed, sums[::2], strict=True)) | binary, dict(zip(fixed, sums[1::2], strict=True)) | binary


@kernel
def _add(first: Integers, last: Integers, since: Integers, values: Integers, changes: Integers) -> None:
    """Record in `changes` where each spell enters and leaves the running totals.

    The columns of `changes` count those at risk, and then those with each trait that a spell has only `since` some set.
    The total and the sum of squares of each fixed trait follow.
    """
    for i in range(len(first)):
        enters, leaves = np.uint64(first[i]), np.uint64(last[i])
        changes[enters, 0] += 1
        changes[leaves, 0] -= 1
        for k in range(len(since)):
            changes[np.uint64(min(max(since[k, i], first[i]), last[i])), np.uint64(1 + k)] += 1
            changes[leaves, np.uint64(1 + k)] -= 1
        for k in range(len(values)):
            value, column = np.int64(values[k, i]), np.uint64(1 + len(since) + 2 * k)
            changes[enters, column] += value
            changes[leaves, column] -= value
            changes[enters, column + np.uint64(1)] += value * value
            changes[leaves, column + np.uint64(1)] -= value * value


class SetOrder:
    """SetOrder finds the range of sets for which a spell is at risk.

    The sets are in order of stratum and time, so the sets of one spell are consecutive.
    """

    def __init__(self, sets: pl.DataFrame, dated: bool) -> None:
        self.count, self._strata = len(sets), Numbering(sets["stratum"])
        stratum = self._strata.of(sets["stratum"])
        self._times, self._dated = np.unique(sets["time"].to_numpy()), dated
        self._ranks = (int(self._times[-1] - self._times[0]) + 1 if dated else len(self._times)) + 1
        self._keys = stratum * self._ranks + self._rank(sets["time"].to_numpy(), np.False_) - 1
        size = (self._strata.count + 1) * self._ranks
        # A look-up table is several times faster than a binary search.
        self._table = np.cumsum(np.bincount(self._keys + 1, minlength=size)) if size < _MAX_TABLE_SIZE else None

    def spanned(self, spells: pl.DataFrame, cases_are_eligible: bool, times: list[Floats]) -> list[Integers]:
        """Return arrays with a `set_row` for every spell.

        They give the first set for which the spell is eligible, the first for which it no longer is, and the first
        after each of the `times`.
        """
        # A stratum without a set is placed after all the sets.
        base = self._strata.of(spells["stratum"]) * self._ranks
        limits: list[tuple[Floats, Flags | np.bool_]] = [
            (spells["start"].to_numpy(), spells["on_entry"].to_numpy()),
            (spells["stop"].to_numpy(), np.False_ if cases_are_eligible else spells["is_case"].to_numpy()),
            *((after, np.False_) for after in times),
        ]
        return [self._sets_before(base + self._rank(limit, just_before)) for limit, just_before in limits]

    def _rank(self, times: Floats, just_before: Flags | np.bool_) -> Integers:
        """Count the distinct set times up to each of these times, or strictly before it where `just_before` is true.

        With dates, every day from the first set's time to the last set's time is counted.
        """
        if self._dated:
            days: Floats = times - (just_before & (times == np.floor(times))) - (self._times[0] - 1)
            return np.clip(days, 0, self._ranks - 1, out=days).astype(np.int64)
        return np.searchsorted(self._times, np.where(just_before, np.nextafter(times, -np.inf), times), side="right")

    def _sets_before(self, keys: Integers) -> Integers:
        """Count the sets whose key is less than each of these keys."""
        if self._table is not None:
            return self._table.take(keys)
        # With sorted keys, each search reads what the previous one left in the processor's cache.
        order, counts = np.argsort(keys), np.empty(len(keys), np.int64)
        counts[order] = np.searchsorted(self._keys, keys[order])
        return counts
