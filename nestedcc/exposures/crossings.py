"""Find the times at which a value that changes continuously crosses a boundary, by bisection.

The bisection evaluates the same code as gives the members their values, down to two neighbouring times: consecutive
days, or numbers that differ in their last significant digit. So the two can never disagree on a boundary.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from nestedcc.cohort.matching import ranks_of
from nestedcc.cohort.spells import Spells
from nestedcc.cohort.times import next_time, rounded
from nestedcc.core.arrays import Flags, Floats, Integers, stable_order
from nestedcc.core.threads import chunks, in_parallel
from nestedcc.exposures.splitting import Changes, in_order

# Computes a number, which may be NaN, for some spells at the corresponding times.
Test: TypeAlias = Callable[[Integers, Floats], Floats]

_PERIODS_AT_ONCE = 200_000
# Times near zero could be told apart to hundreds of decimals. They are taken to be at least this fraction of a period.
_SMALLEST_TIME = 1e-3


@dataclass(frozen=True)
class Crossings:
    """The times after which a value changes, and the number of times at which follow-up was split to find them.

    If `splits` is over the limit, the search was given up, and `changes` is incomplete.
    """

    changes: Changes
    splits: int


class _Periods(NamedTuple):
    """Parts of spells, each with its first and last time, and the magnitude that sets the precision of its times."""

    spell: Integers
    first: Floats
    last: Floats
    magnitude: Floats


def last_times(pieces: Spells) -> Floats:
    """Return the last time in each piece at which an event could occur. With dates, a piece may end within a day."""
    if not pieces.scale.dated:
        return pieces.stop
    day = np.floor(pieces.stop)
    return np.where((day > pieces.start) | (pieces.on_entry & (day == pieces.start)), day, np.ceil(pieces.stop))


def as_test_values(column: pl.Series) -> Floats:
    """Convert a column of any type to numbers that are equal where its values are."""
    if column.dtype in (pl.String, pl.Enum):
        return np.where(column.is_null().to_numpy(), np.nan, column.cast(pl.String).hash().to_numpy() >> np.uint64(11))
    return column.to_physical().cast(pl.Float64).to_numpy()


def find_crossings(
    pieces: Spells, parent: Integers, tests: Sequence[Test], value: Test, limit: float, every_day: bool = False
) -> Crossings:
    """Find the times at which a value changes.

    Args:
        pieces: The pieces of some spells, in order.
        parent: The spell of each piece. The tests are given these numbers.
        tests: Functions that each change in one direction only, within the pieces as split by the earlier ones.
        value: The value, which is constant between the changes of the tests.
        limit: The most splits to find before giving up.
        every_day: Whether to compute the value on every day, in place of the tests.
    """
    dated, last, person = pieces.scale.dated, last_times(pieces), np.zeros(int(parent.max(initial=0)) + 1, np.int32)
    person[parent] = pieces.person
    periods, splits = _Periods(parent, last, last, last), 0
    if tests or every_day:
        magnitude = np.maximum(_SMALLEST_TIME * np.maximum(abs(pieces.start), abs(last)), pieces.scale.magnitude)
        if dated:
            first = np.where(pieces.on_entry, np.ceil(pieces.start), np.floor(pieces.start) + 1)
        else:
            first = np.where(pieces.on_entry, pieces.start, next_time(pieces.start, magnitude))
        periods = _Periods(parent, np.minimum(first, last), last, magnitude)
    for test in [value] if every_day else tests:
        search = _Bisection(periods, test, dated, every_day, limit - splits)
        found = in_parallel(search.run, chunks(len(periods.spell), _PERIODS_AT_ONCE))
        if (splits := splits + sum(search.counts)) > limit:
            return Crossings((person[:0], last[:0]), splits)
        periods = _divided(periods, [cuts for part in found for cuts in part])
    parts = chunks(len(periods.spell), _PERIODS_AT_ONCE)
    values = np.concatenate([np.empty(0), *in_parallel(lambda k: value(periods.spell[k], periods.last[k]), parts)])
    changed = np.flatnonzero((periods.spell[1:] == periods.spell[:-1]) & _differ(values[1:], values[:-1]))
    return Crossings(in_order(person[periods.spell[changed]], periods.last[changed]), splits)


class _Bisection:
    """A search for the changes of one test in some periods. `counts` says how many it has found so far."""

    def __init__(self, periods: _Periods, test: Test, dated: bool, every_day: bool, limit: float) -> None:
        self._periods, self._test, self._dated, self._every_day, self._limit = periods, test, dated, every_day, limit
        self.counts: list[int] = []

    def run(self, part: slice) -> list[tuple[Integers, Floats, Floats]]:
        """Search these periods. Return batches of the period of each change, with the times before and after it."""
        spell, first, last, magnitude = self._periods
        period = part.start + np.flatnonzero(first[part] < last[part])
        if not len(period):
            return []
        low, high, found = first[period], last[period], []
        stack = [(period, low, high, self._test(spell[period], low), self._test(spell[period], high))]
        while stack and sum(self.counts) <= self._limit:
            period, low, high, before, after = stack.pop()
            differs = _differ(before, after)
            middle = np.floor((low + high) / 2) if self._dated else rounded((low + high) / 2, magnitude[period])
            has_middle = (low < middle) & (middle < high)
            if len(done := np.flatnonzero(differs & ~has_middle)):
                found.append((period[done], low[done], high[done]))
                self.counts.append(len(done))
            if not len(rows := np.flatnonzero(has_middle & (differs | self._every_day))):
                continue
            if len(rows) < len(period):
                period, low, high, before, after, middle = (
                    a.take(rows) for a in (period, low, high, before, after, middle)
                )
            between = self._test(spell.take(period), middle)
            in_first = _differ(before, between) | self._every_day
            both = np.flatnonzero(in_first & (_differ(between, after) | self._every_day))
            # Each period goes on with a half that changes. If both do, the second is added at the end.
            batch = (
                np.append(period, period[both]),
                np.append(np.where(in_first, low, middle), middle[both]),
                np.append(np.where(in_first, middle, high), high[both]),
                np.append(before, between[both]),
                np.append(np.where(in_first, between, after), after[both]),
            )
            stack += [
                (batch[0][k], batch[1][k], batch[2][k], batch[3][k], batch[4][k])
                for k in chunks(len(batch[0]), 2 * _PERIODS_AT_ONCE)
            ]
        return found


def _divided(periods: _Periods, cuts: Sequence[tuple[Integers, Floats, Floats]]) -> _Periods:
    """Divide periods at the results of `_Bisection.run`."""
    if not cuts:
        return periods
    period, before, after = map(np.concatenate, zip(*cuts, strict=True))
    order = stable_order(period, ranks_of(before))
    sizes = np.bincount(period, minlength=len(periods.spell)) + 1
    spell = np.repeat(periods.spell, sizes)
    first, last, magnitude = (np.repeat(values, sizes) for values in periods[1:])
    # Each period before a cut, and each cut before it, has moved it on by one place.
    place = period[order] + np.arange(len(order))
    last[place], first[place + 1] = before[order], after[order]
    return _Periods(spell, first, last, magnitude)


def _differ(left: Floats, right: Floats) -> Flags:
    return np.asarray((left != right) & ~(np.isnan(left) & np.isnan(right)))
