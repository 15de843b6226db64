"""Find the columns that are not known at entry, which `init` must not propose for a model or for the matching."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.case_only_values import MAX_SHARE_OF_OTHERS, count_if_case_only
from nestedcc.cohort.time_detection import MAX_SHARE, MIN_EXPECTED, ROUNDING, are_years, is_time_in_follow_up
from nestedcc.commands.init.columns import Column
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.errors import InputError
from nestedcc.core.threads import in_parallel
from nestedcc.reading.sql.expressions import Expression
from nestedcc.reading.time_columns import as_numbers
from nestedcc.study.durations import DAYS_IN_A_YEAR

_RARELY = 0.1
_KEYS_USED = ("entry", "exit", "event", "event_date")


class Hindsight:
    """Examines columns against the follow-up and the outcome that `cohort`, the guessed keys of [cohort], describes."""

    def __init__(self, columns: Sequence[Column], cohort: Mapping[str, Any]) -> None:
        by_name = {column.name: column for column in columns if not column.date_error}
        exits = cohort.get("exit") if isinstance(cohort.get("exit"), list) else [cohort.get("exit")]
        ends = [by_name[name] for name in exits or () if name in by_name]
        self._cohort = cohort
        self._follow_up = _FollowUp(by_name.get(cohort.get("entry", "")), ends) if ends else None
        is_case = _cases(by_name, cohort)
        self._groups = None if is_case is None else (np.flatnonzero(is_case), np.flatnonzero(~is_case))
        self._case_only: set[str] = set()
        # For each column of times after entry, whether each row has such a time.
        self._present: dict[str, pl.Series] = {}

    def applies_to(self, cohort: Mapping[str, Any]) -> bool:
        """Return whether another guess of the keys has the same follow-up and outcome."""
        return all(cohort.get(key) == self._cohort.get(key) for key in _KEYS_USED)

    def examine(self, columns: Sequence[Column]) -> None:
        """Note which of these columns hold times after entry, and which only cases have."""
        in_parallel(self._examine, columns)

    def known_later(self, columns: Sequence[Column]) -> set[str]:
        """Name the columns that hold times after entry, that say whether there is such a time, or that only cases have.

        They must all have been examined.
        """
        marks = {column.name for column in columns if any(_marks(column, rows) for rows in self._present.values())}
        return marks | self._case_only | self._present.keys()

    def _examine(self, column: Column) -> None:
        if (follow_up := self._follow_up) and not column.date_error and follow_up.has_later_times(column):
            # A time that is never missing equals the exit if its event did not happen.
            is_before_exit = pl.Series(as_numbers(column.values) < follow_up.exit)
            self._present[column.name] = is_before_exit if column.is_complete else column.is_known
        if self._groups and _is_case_only(column.values, *self._groups):
            self._case_only.add(column.name)


class _FollowUp:
    """Each row's entry and exit as numbers, from the column `start`, if there is one, and the earliest of `ends`."""

    def __init__(self, start: Column | None, ends: Sequence[Column]) -> None:
        self.exit: Floats = np.fmin.reduce([as_numbers(column.values) for column in ends])
        self._entry = as_numbers(start.values) if start else np.zeros(len(self.exit))
        self._is_dated = ends[0].kind == "date"
        is_followed = np.isfinite(self._entry + self.exit)
        self._known_exit = np.where(is_followed, self.exit, np.nan)
        self._lengths = np.sort((self.exit - self._entry)[is_followed])
        self._slack = ROUNDING * abs(np.median(self._lengths)) if is_followed.any() else 0.0

    def has_later_times(self, column: Column) -> bool:
        """Return whether a column holds times, some of which are after entry."""
        if not column.could_be_time:
            return False
        values, entry = as_numbers(column.values), self._entry
        if column.kind == "date":
            return not self._is_dated or bool((values > entry).any())
        if not self._is_dated and are_years(values, entry):
            return bool((values > entry).any())
        candidates = [entry + values, entry + DAYS_IN_A_YEAR * values if self._is_dated else values]
        return any(
            (times > entry).any() and self._may_be_times(times) and is_time_in_follow_up(times, entry, self.exit)
            for times in candidates
        )

    def _may_be_times(self, times: Floats) -> bool:
        """Check a condition that `is_time_in_follow_up` needs, without sorting the follow-up again for each column.

        The times must pass their own exit far less often than they would with another row's length of follow-up.
        """
        past_exit = times - self._known_exit
        known = np.count_nonzero(np.isfinite(past_exit))
        for sign, is_beyond in ((1, past_exit > self._slack), (-1, past_exit < -self._slack)):
            if known and (observed := np.count_nonzero(is_beyond)) <= MAX_SHARE * known:
                most = self._most_expected(times - self._entry, sign)
                if most >= MIN_EXPECTED and observed <= MAX_SHARE * most:
                    return True
        return False

    def _most_expected(self, lengths: Floats, sign: int) -> float:
        """Bound the number of these lengths that would be above (or, by `sign`, below) that of a random row."""
        limits, pairs, start = self._lengths[::sign], 0, 0
        passes = np.greater if sign == 1 else np.less
        # Each range of the sorted limits is represented by the one that is easiest to pass.
        while start < len(limits) and (count := np.count_nonzero(passes(lengths, limits[start] + sign * self._slack))):
            stop = min(4 * start + 4, len(limits))
            pairs, start = pairs + int(count) * (stop - start), stop
        return pairs / len(limits)


def _is_case_only(values: pl.Series, cases: Integers, others: Integers) -> bool:
    """Return whether almost all non-cases have the same value, and the cases do not."""
    # Finding the commonest value is slow. But each row that lacks it makes at most two changes from row to row.
    changes = values[1:].ne_missing(values[:-1]).sum()
    if changes > 2 * (len(cases) + MAX_SHARE_OF_OTHERS * len(others)):
        return False
    return count_if_case_only(values, cases, others, True) is not None


def _marks(column: Column, present: pl.Series) -> bool:
    """Return whether a column is a flag for the rows in `present`, or has values only in those rows."""
    count, known = int(present.sum()), int(column.is_known.sum())
    if column.flags is not None:
        differing = int((column.flags != present).sum())
        if min(differing, known - differing) < _RARELY * min(count, len(present) - count):
            return True
    return known <= count and count / len(present) < 0.9 and not (column.is_known & ~present).any()


def _cases(columns: Mapping[str, Column], cohort: Mapping[str, Any]) -> Flags | None:
    """Mark the rows that have the guessed outcome, or return None if there is no guess."""
    if (name := cohort.get("event_date")) in columns:
        return columns[str(name)].is_known.to_numpy()
    if (event := cohort.get("event")) in columns:
        flags = columns[str(event)].flags
        return None if flags is None else flags.fill_null(False).to_numpy()
    with suppress(InputError):
        if event:
            expression = Expression(event, list(columns), "event")
            return expression.holds(pl.DataFrame([columns[name].values for name in expression.columns])).to_numpy()
    return None
