"""Recognize columns that hold times, although the study does not say so."""

import numpy as np
import polars as pl

from nestedcc.core.arrays import Floats

# A time may differ from the exit by this fraction of the usual length of follow-up, because it has been rounded.
ROUNDING = 0.005

_FIRST_YEAR, _LAST_YEAR = 1800, 2200

# Chance must put at least this many values beyond the exit, and at most this share of that number may be there.
MIN_EXPECTED, MAX_SHARE = 10, 0.05

_MIN_SHARE_OF_DATES, _MIN_SHARE_OF_PLACEHOLDER = 0.8, 0.2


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
    slack = ROUNDING * abs(np.median(exit - entry))
    for sign in (1, -1):
        observed = np.count_nonzero(sign * (values - exit) > slack)
        if observed <= MAX_SHARE * known.sum():
            pairs = ((sign * (values - zero)[known], sign * (exit - zero) + slack) for zero in (0, entry))
            expected = min(np.searchsorted(np.sort(limits), times).sum() / len(exit) for times, limits in pairs)
            if expected >= MIN_EXPECTED and observed <= MAX_SHARE * expected:
                return True
    return False


def is_flag(column: pl.Series) -> bool:
    """Return whether a column has only the values 0 and 1, or only 1 and 2."""
    low, high = column.min(), column.max()
    return (low, high) in ((0, 1), (1, 2)) and not (column.dtype.is_float() and (column % 1 != 0).any())


def written_dates(column: pl.Series) -> pl.Series | None:
    """Convert a column to dates if most of its values are written as 2010-01-31 or 20100131. Others become missing."""
    if not (column.dtype == pl.String or column.dtype.is_integer()) or not column.count():
        return None
    first = column.head(100) if not column.has_nulls() else column.drop_nulls().head(100)
    for pattern, form in ((r"^\d{4}-\d\d-\d\d", "%Y-%m-%d"), (r"^[12]\d{3}[01]\d[0-3]\d$", "%Y%m%d")):
        if first.cast(pl.String).str.contains(pattern).any():
            text = column.cast(pl.String).str.slice(0, 10)
            dates = text.str.to_date(form, strict=False)
            return dates if dates.count() >= _MIN_SHARE_OF_DATES * text.filter(text != "0").count() else None
    return None


def without_placeholder(values: Floats) -> Floats:
    """Replace the largest value with NaN if it is so common that it must be a code, such as 99999 for "never"."""
    is_largest = values == np.nanmax(values, initial=-np.inf)
    return np.where(is_largest, np.nan, values) if is_largest.mean() > _MIN_SHARE_OF_PLACEHOLDER else values
