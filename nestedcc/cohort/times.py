"""Represent times as floating-point numbers, and place them on the study's time scale.

A date is the number of days since 1970. A missing time is NaN, and an open-ended time is infinity.
"""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.inference.time_warnings import has_times_of_day
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.values import is_all_missing, is_dated
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.columns import required_times

_SIGNIFICANT_DIGITS, _DIGITS_OF_DIFFERENCES = 12, 14
# A supply may last for a fraction of a day. Sums and differences of such lengths are rounded to this many decimals.
DECIMALS_OF_DAYS = 8
_EPOCH = date(1970, 1, 1)
# Registries write "no end" as 9999-12-31, which SAS's calendar puts two days earlier.
_OPEN_ENDED = (date(9999, 1, 1) - _EPOCH).days
_POWERS_OF_TEN = np.array([float(f"1e{exponent}") for exponent in range(300)])


def with_open_ends(days: Floats) -> Floats:
    """Replace dates in the year 9999 or later, which mean "no end", with infinity."""
    open_ended = days >= _OPEN_ENDED
    return np.where(open_ended, np.inf, days) if open_ended.any() else days


def as_column(times: Floats, dated: bool) -> pl.Series:
    """Convert times back to a column of dates or numbers. A time that is not finite becomes missing."""
    column = pl.Series(np.where(np.isfinite(times), times, np.nan), nan_to_null=True)
    return column.cast(pl.Int32).cast(pl.Date) if dated else column


def _shifted(times: Floats, by: Floats | float) -> Floats:
    """Add `by` to the times, and set any sum that is within rounding error of zero to exactly zero.

    This makes -0.4 + 0.1 + 0.3 equal to 0, which rounding to significant digits cannot do.
    """
    total = times + by
    return np.where(np.abs(total) < 10.0**-_SIGNIFICANT_DIGITS * np.abs(times), 0.0, total)


def rounded(times: Floats, magnitude: Floats | float = 0.0, digits: int = _SIGNIFICANT_DIGITS) -> Floats:
    """Round each time to `digits` significant digits of itself or, if that is coarser, of `magnitude`."""
    finite = np.isfinite(times)
    size = np.maximum(np.abs(times, where=finite, out=np.zeros_like(times)), np.maximum(magnitude, 1e-280))
    if size.max(initial=0) < _POWERS_OF_TEN[digits] and np.all(np.rint(times) == times, where=finite):
        return times + 0.0
    # An error in the logarithm's last bit matters only at a power of ten, which rounds to itself either way.
    decimals = digits - 1 - np.floor(np.log10(size)).astype(np.int64)
    up, down = _POWERS_OF_TEN[np.maximum(decimals, 0)], _POWERS_OF_TEN[np.maximum(-decimals, 0)]
    # Adding zero turns -0.0 into 0.0.
    return np.asarray(np.rint(times * up / down) / up * down + 0.0)


def elapsed(start: Floats, stop: Floats, dated: bool) -> Floats:
    """Subtract two times on a scale. The result is rounded, so that 2005.3 - 2005.1 reaches a cut point at 0.2."""
    if dated:
        return np.round(stop - start, DECIMALS_OF_DAYS)
    size = np.nan_to_num(np.maximum(np.abs(start), np.abs(stop)), nan=0, posinf=0)
    return rounded(stop - start, size, _DIGITS_OF_DIFFERENCES)


def next_time(times: Floats, magnitude: Floats) -> Floats:
    """Return the next numeric time that rounding keeps apart from each of these."""
    size = np.maximum(np.maximum(np.abs(times), magnitude), 1e-280)
    return rounded(times + 10.0 ** (np.floor(np.log10(size)) - _SIGNIFICANT_DIGITS + 1), magnitude)


class TimeColumns:
    """Hold a study's time columns, and check that they are all dates or all numbers."""

    def __init__(self, frame: pl.DataFrame, follow_up: FollowUp, needs_baseline: bool = False) -> None:
        keys = required_times(follow_up, needs_baseline)
        self._columns = {name: dates_or_numbers(frame[name], key) for name, key in keys.items()}

        self._timestamps = {name: frame[name] for name in keys if frame[name].dtype in (pl.Datetime, pl.String)}
        self.has_timestamps = bool(self._timestamps)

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
                'in numbers. If the numbers count days, as in Excel, add date_format = "excel" or "sas" to their '
                'table, or "unix" for seconds since 1970. '
                "Otherwise, convert one kind to the other under [columns]."
            )
        self.dated = True in kinds
        if not self.dated:
            _warn_if_numbers_are_not_times(self._columns, follow_up)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> Floats:
        column = self._columns[name]
        times = as_numbers(column)
        if column.dtype.is_float() and (times == -np.inf).any():
            raise InputError(f"{name!r} holds minus infinity, which is not a time. Replace it with a valid time.")
        return with_open_ends(times) if is_dated(column) else times

    def has_times_of_day(self, name: str) -> bool:
        """Check whether a column had times of day before it was converted to dates."""
        return name in self._timestamps and has_times_of_day(self._timestamps[name])

    def show(self, time: float) -> str:
        """Format a time for a message, as a date or a number like those in the user's data."""
        if not np.isfinite(time):
            return "no end"
        return str(np.datetime64(int(time), "D")) if self.dated else f"{time:.12g}"


def _warn_if_numbers_are_not_times(columns: dict[str, pl.Series], follow_up: FollowUp) -> None:
    """Warn if a numeric event_date looks like a 0/1 flag, or if numeric exits look like YYYYMMDD dates."""
    if follow_up.event_date is not None:
        outcome = columns[follow_up.event_date]
        if (outcome.min(), outcome.max(), outcome.null_count()) == (0, 1, 0) and outcome.n_unique() == 2:
            warn("binary_event_date", "If 1 marks a case, use event.", "cohort.event_date", column=outcome.name)
    if not follow_up.exit:
        return
    exit = columns[follow_up.exit[0]]
    in_range = exit.count() and exit.is_between(18_000_101, 99_991_231).all()
    if in_range and exit.cast(pl.Int64).cast(pl.String).str.to_date("%Y%m%d", strict=False).count() == exit.count():
        hint = (
            "They are read as numbers, because the study has no entry, or because it or its stored sets compute "
            "with such numbers. Differences between them are therefore not days. "
            'Give an entry, and write times and durations as 2005-01-01 and "1y"; or add date_format = "%Y%m%d".'
        )
        warn("dates_as_numbers", hint, "cohort.exit", [f"{exit.drop_nulls()[0]:.0f}"], column=exit.name)


def as_time(moment: float | date) -> float:
    """Convert a date or a number from the study file to a floating-point time."""
    if isinstance(moment, date):
        days = (moment - _EPOCH).days
        return np.inf if days >= _OPEN_ENDED else float(days)
    return float(moment)


@dataclass(frozen=True)
class Scale:
    """Convert calendar times to the study's time scale: calendar time, age or time since an origin.

    Attributes:
        dated: Whether the times are dates rather than numbers.
        zero: Each row's birth or origin, or None for calendar time.
        magnitude: The size of a typical zero, which sets the precision of rounding. The difference 2005.31 - 2005.30 is
            no more precise than 2005.30, however small it is. Equal differences stay equal only if everyone's times are
            rounded to the same precision.
    """

    dated: bool
    zero: Floats | None
    magnitude: float = 0.0

    def of(self, rows: Integers | slice) -> "Scale":
        """Return the scale for a subset of the rows."""
        return self if self.zero is None else replace(self, zero=self.zero[rows])

    def place_after(self, times: Floats, by: Floats | float) -> Floats:
        """Add `by` to calendar times, and convert the results to this scale."""
        return self.place(times + by if self.dated else _shifted(times, by))

    def place(self, times: Floats) -> Floats:
        """Convert each row's calendar time to this scale. Times that differ only by rounding error become equal."""
        if self.zero is None:
            return times if self.dated else rounded(times)
        return times - self.zero if self.dated else rounded(times - self.zero, self.magnitude)
