"""Convert columns to the numbers that a model uses."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from nestedcc.core.arrays import Floats, Integers

# Comparing with up to this many breaks, one by one, is faster than a binary search.
_MAX_BREAKS_COMPARED = 24


def as_floats(column: pl.Series) -> Floats:
    """Convert a column to an array of floats, with NaN for missing values.

    A date becomes a calendar year with a fraction, in which 1 January 2010 is exactly 2010.
    """
    if column.dtype == pl.Date:
        days_in_year = 365 + column.dt.is_leap_year().cast(pl.Int32)
        column = column.dt.year() + (column.dt.ordinal_day() - 1) / days_in_year
    return column.cast(pl.Float64).to_numpy()


def band_numbers(column: pl.Series, breaks: Sequence[float]) -> Integers:
    """Give the number of each value's band, from 0. The bands lie between the breaks, and are closed on the left."""
    # A single-precision value that lies on a break equals it only if the break is rounded in the same way.
    limits = np.array(breaks, np.float32 if column.dtype == pl.Float32 else np.float64)
    values = as_floats(column)
    if len(limits) > _MAX_BREAKS_COMPARED:
        return np.searchsorted(limits, values, side="right")
    bands = np.full(len(values), len(limits), np.int8)
    for limit in limits.astype(np.float64):
        bands -= values < limit
    return bands.astype(np.intp)
