"""Without calipers, all risk sets at once: each spell is added where it enters, and taken off where it leaves."""

import numpy as np
import polars as pl

from nestedcc.auditing.traits import LEAVING_SOON, REUSE, Numbering, Trait, Traits
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.compiled import kernel
from nestedcc.core.threads import chunks, in_parallel, thread_count

_ROWS_AT_ONCE = 1 << 16
_LARGEST_TABLE = 1 << 22


def running_totals(
    spells: pl.DataFrame, turns: "Turns", traits: Traits, first_turn: Integers, cases_are_eligible: bool
) -> tuple[Floats, dict[Trait, Floats], dict[Trait, Floats]]:
    """For each turn: how many are at risk, and each trait's total and sum of squares over them."""
    fixed = list(traits.of_spells)

    def changes_of(share: slice) -> Integers:
        changes = np.zeros((turns.count + 1, 3 + 2 * len(fixed)), np.int64)
        for start in range(share.start, share.stop, _ROWS_AT_ONCE):
            rows = slice(start, min(start + _ROWS_AT_ONCE, share.stop))
            first, last, soon = turns.spanned(part := spells[rows], cases_are_eligible, traits.soon)
            values = np.array([own[rows] for own in traits.of_spells.values()], np.int16)
            _add(first, last, soon, first_turn.take(part["person"].to_numpy()), values, changes)
        return changes

    shares = chunks(len(spells), max(len(spells) // thread_count() + 1, _ROWS_AT_ONCE, 16 * turns.count))
    changes = sum(in_parallel(changes_of, shares))
    count, soon_total, reuse_total, *sums = np.cumsum(changes, axis=0)[:-1].T.astype(np.float64)
    marks = {LEAVING_SOON: soon_total, REUSE: reuse_total}
    return count, dict(zip(fixed, sums[::2], strict=True)) | marks, dict(zip(fixed, sums[1::2], strict=True)) | marks


@kernel
def _add(
    first: Integers, last: Integers, soon: Integers, served: Integers, values: Integers, changes: Integers
) -> None:
    for i in range(len(first)):
        enters, leaves = np.uint64(first[i]), np.uint64(last[i])
        changes[enters, 0] += 1
        changes[leaves, 0] -= 1
        changes[np.uint64(min(max(soon[i], first[i]), last[i])), 1] += 1
        changes[leaves, 1] -= 1
        changes[np.uint64(min(max(served[i] + 1, first[i]), last[i])), 2] += 1
        changes[leaves, 2] -= 1
        for k in range(len(values)):
            value, column = np.int64(values[k, i]), np.uint64(3 + 2 * k)
            changes[enters, column] += value
            changes[leaves, column] -= value
            changes[enters, column + np.uint64(1)] += value * value
            changes[leaves, column + np.uint64(1)] -= value * value


class Turns:
    """The sets are in order of stratum and time, so those for which a spell is at risk are a run of them."""

    def __init__(self, sets: pl.DataFrame, dated: bool) -> None:
        self.count, self._strata = len(sets), Numbering(sets["stratum"])
        stratum = self._strata.of(sets["stratum"])
        self._times, self._dated = np.unique(sets["time"].to_numpy()), dated
        self._ranks = (int(self._times[-1] - self._times[0]) + 1 if dated else len(self._times)) + 1
        self._keys = stratum * self._ranks + self._rank(sets["time"].to_numpy(), np.False_) - 1
        size = (self._strata.count + 1) * self._ranks
        # Looking up is several times faster than searching.
        self._table = np.cumsum(np.bincount(self._keys + 1, minlength=size)) if size < _LARGEST_TABLE else None

    def spanned(
        self, spells: pl.DataFrame, cases_are_eligible: bool, soon: float
    ) -> tuple[Integers, Integers, Integers]:
        """The first turn for which each spell is eligible, the first for which it no longer is, and the first that
        comes less than `soon` before its person leaves.
        """
        # A stratum without a set comes after all turns.
        base = self._strata.of(spells["stratum"]) * self._ranks
        first, last, leaving = (
            self._before(base + self._rank(times.to_numpy(), just_before))
            for times, just_before in (
                (spells["start"], spells["on_entry"].to_numpy()),
                (spells["stop"], np.False_ if cases_are_eligible else spells["is_case"].to_numpy()),
                (spells["until"] - soon, np.False_),
            )
        )
        return first, last, leaving

    def _rank(self, times: Floats, just_before: Flags | np.bool_) -> Integers:
        """How many of the sets' times, or with dates of all the days that they span, have come by each of these."""
        if self._dated:
            days: Floats = times - just_before - (self._times[0] - 1)
            return np.clip(days, 0, self._ranks - 1, out=days).astype(np.int64)
        return np.searchsorted(self._times, np.where(just_before, np.nextafter(times, -np.inf), times), side="right")

    def _before(self, keys: Integers) -> Integers:
        if self._table is not None:
            return self._table.take(keys)
        # In order, one search leaves the next what it needs in the cache.
        order, places = np.argsort(keys), np.empty(len(keys), np.int64)
        places[order] = np.searchsorted(self._keys, keys[order])
        return places
