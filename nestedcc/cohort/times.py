"""Times as doubles: days since 1970 for dates, NaN where empty, infinity where open-ended."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.values import is_all_missing, is_dated
from nestedcc.study.columns import times_in_use
from nestedcc.study.schema import FollowUp

_SIGNIFICANT_DIGITS = 12
_EPOCH = date(1970, 1, 1)
# Registries write "no end" as 9999-12-31, which SAS's calendar puts two days earlier.
_OPEN_ENDED = (date(9999, 1, 1) - _EPOCH).days
_POWERS_OF_TEN = np.array([float(f"1e{exponent}") for exponent in range(300)])


def with_open_ends(days: Floats) -> Floats:
    open_ended = days >= _OPEN_ENDED
    return np.where(open_ended, np.inf, days) if open_ended.any() else days


def as_column(times: Floats, dated: bool) -> pl.Series:
    """Times as dates or numbers again, empty where they are not finite."""
    column = pl.Series(np.where(np.isfinite(times), times, np.nan), nan_to_null=True)
    return column.cast(pl.Int32).cast(pl.Date) if dated else column


def _shifted(times: Floats, by: Floats | float) -> Floats:
    """The sum, in which -0.4 + 0.1 + 0.3 is 0. No rounding to significant digits would make it so."""
    total = times + by
    return np.where(np.abs(total) < 10.0**-_SIGNIFICANT_DIGITS * np.abs(times), 0.0, total)


def rounded(times: Floats, magnitude: float = 0.0, digits: int = _SIGNIFICANT_DIGITS) -> Floats:
    """Round to so many significant digits of each time or, if that is coarser, of `magnitude`."""
    finite = np.isfinite(times)
    size = np.maximum(np.abs(times, where=finite, out=np.zeros_like(times)), max(magnitude, 1e-280))
    if size.max(initial=0) < _POWERS_OF_TEN[digits] and np.all(np.rint(times) == times, where=finite):
        return times + 0.0
    # A logarithm that is off by its last bit matters only at a power of ten, which both grids contain.
    decimals = digits - 1 - np.floor(np.log10(size)).astype(np.int64)
    up, down = _POWERS_OF_TEN[np.maximum(decimals, 0)], _POWERS_OF_TEN[np.maximum(-decimals, 0)]
    # Adding zero turns -0.0 into 0.0.
    return np.asarray(np.rint(times * up / down) / up * down + 0.0)


class TimeColumns:
    """A study's columns of time, checked to be all dates or all numbers."""

    def __init__(self, frame: pl.DataFrame, follow_up: FollowUp, looks_back: bool = False) -> None:
        keys = times_in_use(follow_up, looks_back)
        self._columns = {name: dates_or_numbers(frame[name], key) for name, key in keys.items()}

        kinds = {
            is_dated(column): f"{keys[name]} ({name!r})"
            for name, column in self._columns.items()
            if not is_all_missing(column)
        }
        for key, moment in (("start", follow_up.start), ("end", follow_up.end)):
            if moment is not None:
                kinds.setdefault(isinstance(moment, date), f"{key} ({moment})")
        if len(kinds) > 1:
            raise InputError(
                f"Times must be all dates or all numbers, but {kinds[True]} is in dates and {kinds[False]} "
                'in numbers. If those count days, as Excel\'s do, add date_format = "excel" or "sas" to their table. '
                "Or convert one kind under [columns]."
            )
        self.dated = True in kinds
        if not self.dated:
            _question_numbers(self._columns, follow_up)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> Floats:
        column = self._columns[name]
        times = as_numbers(column)
        if column.dtype.is_float() and (times == -np.inf).any():
            raise InputError(f"{name!r} holds minus infinity, which is no time. Replace it with a real one.")
        return with_open_ends(times) if is_dated(column) else times

    def show(self, time: float) -> str:
        """A time as its owner wrote it, for a message."""
        if not np.isfinite(time):
            return "no end"
        return str(np.datetime64(int(time), "D")) if self.dated else f"{time:.12g}"


def _question_numbers(columns: dict[str, pl.Series], follow_up: FollowUp) -> None:
    if follow_up.event_date is not None:
        outcome = columns[follow_up.event_date]
        if (outcome.min(), outcome.max(), outcome.null_count()) == (0, 1, 0) and outcome.n_unique() == 2:
            warn("binary_event_date", "If 1 marks a case, use event.", "cohort.event_date", column=outcome.name)
    if not follow_up.exit:
        return
    exit = columns[follow_up.exit[0]]
    could_be = exit.count() and exit.is_between(18_000_101, 99_991_231).all()
    if could_be and exit.cast(pl.Int64).cast(pl.String).str.to_date("%Y%m%d", strict=False).count() == exit.count():
        hint = (
            "They are read as numbers, whose differences are not days, because the study has no entry, or it or its "
            "stored sets compute with such numbers. "
            'Give an entry, and write times and durations as 2005-01-01 and "1y"; or add date_format = "%Y%m%d".'
        )
        warn("dates_as_numbers", hint, "cohort.exit", [f"{exit.drop_nulls()[0]:.0f}"], column=exit.name)


def as_time(moment: float | date) -> float:
    if isinstance(moment, date):
        days = (moment - _EPOCH).days
        return np.inf if days >= _OPEN_ENDED else float(days)
    return float(moment)


@dataclass(frozen=True)
class Scale:
    """The study's time scale. `zero` has each row's birth or origin, and is None for calendar time.

    `magnitude` is the size of a typical zero. 2005.31 - 2005.30 is known no better than 2005.30 is, however
    small it comes out; and only on a grid that all people share do equal differences stay equal.
    """

    dated: bool
    zero: Floats | None
    magnitude: float = 0.0

    def of(self, rows: Integers | slice) -> "Scale":
        return self if self.zero is None else replace(self, zero=self.zero[rows])

    def place_after(self, times: Floats, by: Floats | float) -> Floats:
        """Where the calendar times `by` later than these fall."""
        return self.place(times + by if self.dated else _shifted(times, by))

    def place(self, times: Floats) -> Floats:
        """Calendar times, one for each row, on this scale. Times that are one time come out equal."""
        if self.zero is None:
            return times if self.dated else rounded(times)
        return times - self.zero if self.dated else rounded(times - self.zero, self.magnitude)
