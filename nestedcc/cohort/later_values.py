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
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.caching import cached
from nestedcc.core.errors import InputError
from nestedcc.reading.inference.text_types import infer_type
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.uses import Use
from nestedcc.reading.values import is_dated
from nestedcc.study.columns import time_columns
from nestedcc.study.durations import DAYS_IN_A_YEAR
from nestedcc.study.schema import FollowUp

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression

_ROWS_TESTED = 2_000
# A time may differ from the exit by this fraction of the usual length of follow-up, because it has been rounded.
_ROUNDING = 0.005
_FIRST_YEAR, _LAST_YEAR = 1800, 2200
# Chance must put at least this many values beyond the exit, and at most this share of that number may be there.
_MIN_EXPECTED, _MAX_SHARE = 10, 0.05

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


def are_years(values: Floats, entry: Floats) -> bool:
    """Return whether a column's numbers and the times of entry are all calendar years."""
    known = [times[np.isfinite(times)] for times in (values, entry)]
    return all(len(times) and times.min() >= _FIRST_YEAR and times.max() <= _LAST_YEAR for times in known)


def is_time_in_follow_up(values: Floats, entry: Floats, exit: Floats) -> bool:
    """Return whether numbers seem to be times, on the same clock as entry and exit. Missing ones are NaN.

    They do if they are hardly ever after a person's own exit, or hardly ever before it, although they often would be
    with another person's exit or length of follow-up.
    """
    values, entry, exit = np.broadcast_arrays(values, entry, exit)
    is_followed = np.isfinite(entry + exit)
    values, entry, exit = values[is_followed], entry[is_followed], exit[is_followed]
    if not (known := np.isfinite(values)).any():
        return False
    slack = _ROUNDING * abs(np.median(exit - entry))
    for sign in (1, -1):
        observed = np.count_nonzero(sign * (values - exit) > slack)
        if observed <= _MAX_SHARE * known.sum():
            pairs = ((sign * (values - zero)[known], sign * (exit - zero) + slack) for zero in (0, entry))
            expected = min(np.searchsorted(np.sort(limits), times).sum() / len(exit) for times, limits in pairs)
            if expected >= _MIN_EXPECTED and observed <= _MAX_SHARE * expected:
                return True
    return False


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
        if not (time > self._entry(slice(None))).any():
            return None
        # Where no value is missing, or none may be, a time that has not come yet is written as a late one.
        is_required = self._end_inputs == [name] and len(keys.exit) == 1 and keys.end is None
        pending = (
            stored.clear(1) if stored.has_nulls() and not is_required else stored.gather([int(np.nanargmax(time))])
        )
        return LaterValues(time, pending, ends_follow_up or name == keys.event_date, convert is not _unconverted)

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
        if is_dated(column) or not column.count() or _is_flag(column):
            return None
        # A number may also be a length of time since entry, or an age.
        zeros = [self._entry] * bool(self._follow_up.entry)
        if self._follow_up.time_scale == "age" and (birth := self._follow_up.birth):
            zeros.append(partial(self._time, birth))
        units = (1, DAYS_IN_A_YEAR) if self._dated else (1,)
        clocks += [(partial(_since, zero, unit), ()) for zero in zeros for unit in units]
        rows = np.arange(0, len(column), column.count() // _ROWS_TESTED + 1)
        entry, exit = self._entry(rows), self._exit(rows)
        if not self._dated and are_years(_unconverted(column, rows), entry):
            return _unconverted
        return next((fn for fn, _ in clocks if is_time_in_follow_up(fn(column, rows), entry, exit)), None)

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
        numbers = [column for column in columns if column.dtype.is_numeric() and not _is_flag(given[column.name])]
        return [column.name for column in numbers or dates]

    def _as_dates(self, name: str) -> pl.Series:
        """Return a stored column as dates if it is written as dates or the study converts it to dates."""
        extract = self._extract
        if is_dated(column := extract.given[name]):
            return column
        for other in (name, *extract.computed):
            if is_dated(extract.frame[other]) and trace([other], extract.computed)[0] == [name]:
                return extract.frame[other].alias(name)
        may_be_dates = column.dtype == pl.String and is_dated(infer_type(column.head(100).drop_nulls()))
        return infer_type(column) if may_be_dates else column

    def _entry(self, rows: Integers | slice) -> Floats:
        times = [self._time(name, rows) for name in self._follow_up.entry]
        return reduce(np.maximum, times) if times else np.array([-np.inf if self._dated else 0.0])

    def _exit(self, rows: Integers | slice) -> Floats:
        times = [self._time(name, rows) for name in self._follow_up.exit]
        return reduce(np.fmin, times) if times else np.array([np.nan])

    def _time(self, name: str, rows: Integers | slice) -> Floats:
        return as_numbers(dates_or_numbers(self._extract.frame[name][rows], name))


def _unconverted(column: pl.Series, rows: Integers | slice) -> Floats:
    """Return dates or numbers that are already in the units of entry and exit."""
    return as_numbers(column[rows].dt.date() if is_dated(column) else column[rows])


def _since(
    zero: Callable[[Integers | slice], Floats], unit: float, column: pl.Series, rows: Integers | slice
) -> Floats:
    """Convert lengths of time since each row's `zero` to the units of entry and exit."""
    return zero(rows) + unit * as_numbers(column[rows])


def _is_flag(column: pl.Series) -> bool:
    """Return whether a column has only the values 0 and 1, or only 1 and 2."""
    low, high = column.min(), column.max()
    return (low, high) in ((0, 1), (1, 2)) and not (column.dtype.is_float() and (column % 1 != 0).any())
