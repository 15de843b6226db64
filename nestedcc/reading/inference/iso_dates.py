"""Parse ISO dates such as 2010-01-31 quickly. With polars, they would be the slowest part of reading a clean file."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nestedcc.core.compiled import helper, kernel

# With fewer rows than this, compiling the kernel would take longer than it saves.
MANY_ROWS = 100_000
_ISO_PATTERN = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$"
_MONTH_STARTS = np.arange("0000-01", "10000-02", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int32)
_ZERO, _DASH = b"0-"


def iso_days(text: pl.Series) -> pl.Series | None:
    """Parse the text as dates if it has at least one value and every value is an ISO date. Otherwise return None."""
    lengths = text.str.len_bytes()
    if (lengths.min(), lengths.max()) != (10, 10):
        return None
    if len(text) < MANY_ROWS:
        dates = text.str.to_date("%Y-%m-%d", strict=False)
        return dates if dates.null_count() == text.null_count() and text.str.contains(_ISO_PATTERN).all() else None
    filled = text.fill_null("1970-01-01") if text.has_nulls() else text
    chars = filled.cast(pl.Binary).bin.reinterpret(dtype=pl.Array(pl.UInt8, 10))
    days = np.empty(len(text), np.int32)
    if not _count_days(chars.to_numpy(writable=True).ravel(), _MONTH_STARTS, days):
        return None
    dates = pl.Series(text.name, days).cast(pl.Date)
    return pl.select(pl.when(text.is_not_null()).then(dates)).to_series() if text.has_nulls() else dates


@helper
def _two_digits(chars: NDArray[np.uint8], i: int) -> int:
    """Read two digits as a number. The result is a large negative number if either is not a digit."""
    tens, ones = int(chars[np.uint64(i)]) - _ZERO, int(chars[np.uint64(i + 1)]) - _ZERO
    return 10 * tens + ones if (tens >= 0) & (tens <= 9) & (ones >= 0) & (ones <= 9) else -10_000


@kernel
def _count_days(chars: NDArray[np.uint8], month_starts: NDArray[np.int32], days: NDArray[np.int32]) -> bool:
    """Write each ten-byte date to `days`, as days since 1970. Return False if any date is invalid."""
    for i in range(len(days)):
        start = 10 * i
        year = 100 * _two_digits(chars, start) + _two_digits(chars, start + 2)
        month, day = _two_digits(chars, start + 5), _two_digits(chars, start + 8)
        lacks_dash = (chars[start + 4] != _DASH) | (chars[start + 7] != _DASH)
        if (year < 0) | (month < 1) | (month > 12) | (day < 1) | lacks_dash:
            return False
        month_index = 12 * year + month - 1
        days[i] = month_starts[month_index] + day - 1
        if days[i] >= month_starts[month_index + 1]:
            return False
    return True
