"""Dates such as 2010-01-31. Parsed by polars, they would be the dearest part of a clean file."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nestedcc.core.compiled import helper, kernel

# Below this, compiling would take longer than it saves.
MANY_ROWS = 100_000
_SHAPE = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$"
_MONTH_STARTS = np.arange("0000-01", "10000-02", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int32)
_ZERO, _DASH = b"0-"


def iso_days(text: pl.Series) -> pl.Series | None:
    """The dates, if there are some and all values are such dates."""
    lengths = text.str.len_bytes()
    if (lengths.min(), lengths.max()) != (10, 10):
        return None
    if len(text) < MANY_ROWS:
        dates = text.str.to_date("%Y-%m-%d", strict=False)
        return dates if dates.null_count() == text.null_count() and text.str.contains(_SHAPE).all() else None
    filled = text.fill_null("1970-01-01") if text.has_nulls() else text
    letters = filled.cast(pl.Binary).bin.reinterpret(dtype=pl.Array(pl.UInt8, 10))
    days = np.empty(len(text), np.int32)
    if not _count_days(letters.to_numpy(writable=True).ravel(), _MONTH_STARTS, days):
        return None
    dates = pl.Series(text.name, days).cast(pl.Date)
    return pl.select(pl.when(text.is_not_null()).then(dates)).to_series() if text.has_nulls() else dates


@helper
def _two_digits(letters: NDArray[np.uint8], i: int) -> int:
    """Far below zero if either is no digit."""
    tens, ones = int(letters[np.uint64(i)]) - _ZERO, int(letters[np.uint64(i + 1)]) - _ZERO
    return 10 * tens + ones if (tens >= 0) & (tens <= 9) & (ones >= 0) & (ones <= 9) else -10_000


@kernel
def _count_days(letters: NDArray[np.uint8], month_starts: NDArray[np.int32], days: NDArray[np.int32]) -> bool:
    for i in range(len(days)):
        at = 10 * i
        year = 100 * _two_digits(letters, at) + _two_digits(letters, at + 2)
        month, day = _two_digits(letters, at + 5), _two_digits(letters, at + 8)
        if (
            (year < 0)
            | (month < 1)
            | (month > 12)
            | (day < 1)
            | (letters[at + 4] != _DASH)
            | (letters[at + 7] != _DASH)
        ):
            return False
        first = 12 * year + month - 1
        days[i] = month_starts[first] + day - 1
        if days[i] >= month_starts[first + 1]:
            return False
    return True
