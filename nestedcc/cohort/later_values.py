"""Find the cohort's columns whose values become known only after entry, such as the date on which a drug was started.

A date is always taken as a time. A number is taken as a time if the study uses it as one, or if its values follow each
person's exit too closely for chance. The column that marks the outcome becomes known at exit.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import polars as pl

from nestedcc.cohort.extract import Extract, trace, with_computed
from nestedcc.cohort.time_detection import are_years, is_flag, is_time_in_follow_up, without_placeholder, written_dates
from nestedcc.cohort.times import as_time
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.caching import cached
from nestedcc.core.errors import InputError
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.uses import Use
from nestedcc.reading.values import is_dated
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.columns import time_columns
from nestedcc.study.durations import DAYS_IN_A_YEAR

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression

_ROWS_TESTED = 2_000
# A fraction of the usual length of follow-up.
_NEGLIGIBLE_DELAY = 0.005
_LAST_PLACEHOLDER_YEAR = 1900

# Gives the times in some rows of a column, in the units of entry and exit.
_Convert: TypeAlias = Callable[[pl.Series, Integers | slice], Floats]


@dataclass(frozen=True)
class LaterValues:
    """A column of the cohort's table with values that become known during follow-up.

    Attributes:
        time: When each row's value becomes known, in the units of entry and exit. It is NaN for a missing value.
        pending: One value, which stands for "this has not happened yet".
        ends_follow_up: Whether the column says when or how follow-up ends.
        is_converted: Whether the column's values had to be converted to the units of entry and exit.
    """

    time: Floats
    pending: pl.Series
    ends_follow_up: bool
    is_converted: bool = False


class LaterColumns:
    """Find which stored columns become known after entry, and compute other columns without that knowledge.

    Args:
        extract: The cohort's columns.
        follow_up: The study keys that define follow-up.
        dated: Whether the cohort's times are dates.
    """

    def __init__(self, extract: Extract, follow_up: FollowUp, dated: bool) -> None:
        self._extract, self._follow_up, self._dated = extract, follow_up, dated
        keys = time_columns(follow_up)
        self._starts = {name for name, key in keys.items() if key not in ("exit", "event_date")}
        # Entry is known at entry, even if it is computed from the exit and the length of follow-up.
        self._computed = {name: sql for name, sql in extract.computed.items() if name not in self._starts}
        self._times = list(keys)

    def inputs(self, names: Collection[str]) -> list[str]:
        """List the stored columns that these are computed from, apart from those that start follow-up."""
        return [name for name in trace(names, self._computed)[0] if name not in self._starts]

    def find(
        self, names: Collection[str], others: Iterable["Expression"], dates: Collection[str]
    ) -> dict[str, LaterValues]:
        """Examine the inputs of these columns, and return those that become known after entry.

        `others` are further expressions that may compare a column with a time. `dates` are known to be times.
        """
        expressions = [*self._computed.values(), *self._extract.conditions.values(), *others]
        found = {name: self._examine(name, expressions, name in dates) for name in self.inputs(names)}
        return {name: later for name, later in found.items() if later is not None}

    def as_known(
        self, names: Sequence[str], rows: Integers, unknown: Mapping[str, tuple[Flags, pl.Series]]
    ) -> pl.DataFrame:
        """Compute the named columns for these rows, as if the values marked in `unknown` had not happened yet."""
        (inputs, steps), extract = trace(names, self._computed), self._extract
        sources = (
            extract.frame if name in self._starts and name in extract.computed else extract.given for name in inputs
        )
        stored = pl.DataFrame([source[name].gather(rows) for source, name in zip(sources, inputs, strict=True)])
        replaced = (
            pl.when(pl.Series(marks)).then(pending).otherwise(stored[name]).alias(name)
            for name, (marks, pending) in unknown.items()
        )
        return with_computed(stored.with_columns(replaced), steps)

    def _examine(self, name: str, expressions: Sequence["Expression"], is_time: bool) -> LaterValues | None:
        """Say when the values of one stored column become known, or return None if that is no later than entry."""
        stored, column, keys = self._extract.given[name], self._as_dates(name), self._follow_up
        ends_follow_up = name in self._end_inputs or (len(keys.exit) > 1 and name in keys.exit)
        convert = self._clock(column, expressions, is_time)
        if convert is None:
            return self._as_outcome(stored) if self._extract.event_inputs == [name] else None
        time = convert(column, slice(None))
        delay = time - (entry := self._entry(slice(None)))
        if not (delay > 0).any():
            return None
        lengths = np.broadcast_to(self._exit(slice(None)) - entry, delay.shape)
        ordinary = np.isfinite(lengths + delay)
        usual = np.median(lengths[ordinary]) if ordinary.any() else 0
        # A baseline visit in the first days of a long follow-up does no harm.
        if not is_time and np.nanmax(delay) < _NEGLIGIBLE_DELAY * usual:
            return None
        is_exit = ordinary.any() and np.allclose(delay[ordinary], lengths[ordinary], atol=_NEGLIGIBLE_DELAY * usual)
        ends_follow_up |= name == keys.event_date or bool(is_exit)
        return LaterValues(time, self._pending(stored, column, time), ends_follow_up, convert is not _unconverted)

    def _pending(self, stored: pl.Series, column: pl.Series, time: Floats) -> pl.Series:
        """Choose the value of a column of times that stands for "not yet": missing, a placeholder, or its latest."""
        keys = self._follow_up
        is_required = self._end_inputs == [stored.name] and len(keys.exit) == 1 and keys.end is None
        if stored.has_nulls() and not is_required:
            return stored.clear(1)
        never = column.is_null() | (column.dt.year() <= _LAST_PLACEHOLDER_YEAR if is_dated(column) else False)
        return stored.gather([never.arg_max() or 0 if never.any() and not is_required else int(np.nanargmax(time))])

    def _as_outcome(self, column: pl.Series) -> LaterValues:
        """Describe the column that marks the outcome. Until exit, it has the commonest value among the non-cases."""
        assert self._extract.event is not None
        others = column.filter(~self._extract.event.fill_null(True)).mode().sort()
        time = np.where(column.is_null().to_numpy(), np.nan, self._exit(slice(None)))
        return LaterValues(time, others.head(1) if len(others) else column.clear(1), ends_follow_up=True)

    def _clock(self, column: pl.Series, expressions: Sequence["Expression"], is_time: bool) -> _Convert | None:
        """Return the function that puts a column's values in the units of entry and exit, if they are times."""
        name, sources = column.name, self._end_inputs
        if not (is_dated(column) or column.dtype.is_numeric()):
            return None
        # The values may be in the units of the exit, or in those of the columns that the exit is computed from.
        clocks: list[tuple[_Convert, Sequence[str]]] = []
        if is_dated(column) == self._dated:
            clocks.append((_unconverted, self._times))
        if sources and self._follow_up.exit[0] in self._computed and not (is_dated(column) and self._dated):
            clocks += [(self._as_exit, sources)] * (is_dated(self._as_dates(sources[0])) == is_dated(column))
        for convert, times in clocks:
            if is_time or is_dated(column) or name in times:
                return convert
        for convert, times in clocks:
            if any(Use.TIME in sql.uses(times=times).get(name, Use.NONE) for sql in expressions):
                return convert
        if is_dated(column):
            entry = self._entry(slice(_ROWS_TESTED))
            return _as_year if are_years(entry, entry) else None
        if not column.count() or is_flag(column):
            return None
        # A number may also be a length of time since entry, or an age.
        zeros = [self._entry] * bool(self._follow_up.entry)
        if self._follow_up.time_scale == "age" and (birth := self._follow_up.birth):
            zeros.append(partial(self._time, birth))
        units = (1, DAYS_IN_A_YEAR) if self._dated else (1,)
        clocks += [(partial(_since, zero, unit), ()) for zero in zeros for unit in units]
        rows = np.arange(0, len(column), column.count() // _ROWS_TESTED + 1)
        entry, exit = self._entry(rows), self._exit(rows)
        values = _unconverted(column, rows)
        if are_years(values, values if self._dated else entry):
            return _from_years if self._dated else _unconverted
        is_known = ~np.isnan(without_placeholder(values))
        for convert, _ in clocks:
            if is_time_in_follow_up(np.where(is_known, convert(column, rows), np.nan), entry, exit):
                return convert
        return None

    def _as_exit(self, column: pl.Series, rows: Integers | slice) -> Floats:
        """Compute the exit that each row would have if its follow-up had ended at the time in this column."""
        exit, given = self._follow_up.exit[0], self._extract.given
        inputs, steps = trace([exit], self._extract.computed)
        values = given[column.name][rows]
        with suppress(InputError):
            stored = given.select(inputs)[rows].with_columns(values.alias(name) for name in self._end_inputs)
            if (time := with_computed(stored, steps)[exit]).dtype.is_numeric() or is_dated(time):
                return np.where(values.is_null().to_numpy(), np.nan, _unconverted(time, slice(None)))
        return np.full(len(values), np.nan)

    @cached
    def _end_inputs(self) -> list[str]:
        """The stored columns that say when follow-up ends, such as futime in entry + futime / 365.25."""
        computed, given = self._extract.computed, self._extract.given
        of_start = trace([name for name in self._starts if name in self._extract.frame.columns], computed)[0]
        names = trace(self._follow_up.exit[:1], computed)[0]
        if names == list(self._follow_up.exit[:1]):
            return names
        columns = [self._as_dates(name) for name in names if name not in of_start]
        dates = sorted(filter(is_dated, columns), key=lambda column: column.dt.date().to_physical().median() or 0)
        # Without an entry, a length of follow-up is computed from the date on which it starts too.
        dates = dates[1:] if len(dates) > 1 and not self._dated and not self._follow_up.entry else dates
        numbers = [column for column in columns if column.dtype.is_numeric() and not is_flag(given[column.name])]
        return [column.name for column in numbers or dates]

    def _as_dates(self, name: str) -> pl.Series:
        """Return a column as dates if it is written as dates or the study converts it to dates. Durations are days."""
        extract = self._extract
        if is_dated(column := extract.given[name]):
            return column
        for other in (name, *extract.computed):
            if is_dated(extract.frame[other]) and trace([other], extract.computed)[0] == [name]:
                return extract.frame[other].alias(name)
        if column.dtype == pl.Duration:
            return column.dt.total_days(fractional=True)
        dates = written_dates(column) if self._dated or column.dtype == pl.String else None
        return column if dates is None else dates

    def _entry(self, rows: Integers | slice) -> Floats:
        times = [self._time(name, rows) for name in self._follow_up.entry]
        return reduce(np.maximum, times) if times else np.array([-np.inf if self._dated else 0.0])

    def _exit(self, rows: Integers | slice) -> Floats:
        times = [self._time(name, rows) for name in self._follow_up.exit]
        exit, end = reduce(np.fmin, times) if times else np.array([np.nan]), self._follow_up.end
        return exit if end is None else np.where(np.isnan(exit), as_time(end), exit)

    def _time(self, name: str, rows: Integers | slice) -> Floats:
        return as_numbers(dates_or_numbers(self._extract.frame[name][rows], name))


def _unconverted(column: pl.Series, rows: Integers | slice) -> Floats:
    """Return dates or numbers that are already in the units of entry and exit."""
    return as_numbers(column[rows].dt.date() if is_dated(column) else column[rows])


def _as_year(column: pl.Series, rows: Integers | slice) -> Floats:
    """Convert dates to the start of their year, which is as much as an entry in whole years can be compared with."""
    return as_numbers(column[rows].dt.year())


def _from_years(column: pl.Series, rows: Integers | slice) -> Floats:
    """Convert calendar years to days since 1970. A whole year gives its first day, and never a later one."""
    return np.floor((as_numbers(column[rows]) - 1970) * DAYS_IN_A_YEAR) - 1


def _since(
    zero: Callable[[Integers | slice], Floats], unit: float, column: pl.Series, rows: Integers | slice
) -> Floats:
    """Convert lengths of time since each row's `zero` to the units of entry and exit."""
    return zero(rows) + unit * as_numbers(column[rows])
