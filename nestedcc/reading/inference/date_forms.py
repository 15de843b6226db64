"""Dates in the forms in which people write them. These functions are meant for a column's distinct values."""

from collections.abc import Mapping
from datetime import date

import numpy as np
import polars as pl

from nestedcc.reading.inference.date_formats import DateFormat, parse_date_format
from nestedcc.reading.values import as_text

# The first of the hundred years that strptime assumes, in every language.
USUAL_FIRST_YEAR = 1969
DIVIDERS = "/.-"

_YEAR, _MONTH, _DAY = "(?P<year>[0-9]{4})", "(?P<month>[0-9]{1,2})", "(?P<day>[0-9]{1,2})"
_NAME = r"(?P<month>[A-Za-z]{3,9})\.?"
# Each has one reading.
PLAIN_FORMS = {
    "year first": f"^{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}$",
    "day and name": f"^{_DAY}[-/. ]{{0,2}}{_NAME}[-/, ]{{0,2}}{_YEAR}$",
    "name and day": f"^{_NAME}[- ]{_DAY}[-, ]{{1,2}}{_YEAR}$",
    "compact": r"^(?P<year>(?:1[7-9]|2[01]|99)[0-9]{2})(?P<month>[0-9]{2})(?P<day>[0-9]{2})(?:\.0)?$",
}
SHORT_YEAR = r"^[0-9]{1,2}([-/.][0-9]{1,2}[-/.]|[-/. ]?[A-Za-z]{3}[-/. ]?)[0-9]{2}$"

# Where German, Dutch and the Nordic languages shorten a name otherwise.
_OTHER_SPELLINGS = {"mrt": 3, "mrz": 3, "mai": 5, "maj": 5, "mei": 5, "sept": 9, "okt": 10, "des": 12, "dez": 12}
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:length]: k for k, name in enumerate(_MONTHS.split(), 1) for length in (3, 9)} | _OTHER_SPELLINGS
_CLOCK = (
    r"(?:[T:]|,? +)(?:[01]?[0-9]|2[0-4])[:.][0-5][0-9](?:[:.][0-6][0-9](?:[.,:][0-9]+)?)?"
    r" ?(?:[AaPp][Mm])? ?(?:Z|[A-Z]{2,3}[TC]|[+-][0-9]{2}(?::?[0-9]{2})?)?$"
)
_CLOCK_PARTS = r"(?P<hour>[0-9]+)[:.](?P<minute>[0-9]+)(?:[:.](?P<second>[0-9]+))?[.,:0-9 ]*(?P<noon>[AaPp])?"
# With a number that some value must reach, and the fewest distinct values. One in 27 six-digit numbers is a date.
_DIGIT_FORMATS = {
    "%d%m%Y": (1e6, 3),
    "%m%d%Y": (1e6, 3),
    "%y%m%d (1925-2024)": (1e4, 20),
    "%d%m%y (1925-2024)": (1e5, 20),
}
_EPOCH = date(1970, 1, 1)
_LAST_DAY = (date(9999, 12, 31) - _EPOCH).days


def numeric_form(divider: str, day_first: bool) -> str:
    first, second = (_DAY, _MONTH) if day_first else (_MONTH, _DAY)
    return f"^{first}[{divider}]{second}[{divider}]{_YEAR}$"


def without_clock(text: pl.Series) -> pl.Series:
    return text.str.replace(_CLOCK, "") if (text.str.len_bytes() > 10).any() else text


def since_midnight(clock: pl.Series) -> pl.Series:
    """To the second, from what `without_clock` has left out. Like an ISO time, it stays within its day."""
    parts = clock.str.extract_groups(_CLOCK_PARTS).struct.unnest()
    hour, minute, second = (pl.col(name).cast(pl.Int64).fill_null(0) for name in ("hour", "minute", "second"))
    noon = pl.col("noon").str.to_lowercase()
    hour = pl.when(noon.is_null()).then(hour).otherwise(hour % 12 + 12 * (noon == "p"))
    seconds = (3600 * hour + 60 * minute + second).clip(0, 86_399)
    return parts.select((1000 * seconds).cast(pl.Duration("ms"))).to_series()


def read_as(text: pl.Series, pattern: str, first_year: int | None = None) -> pl.Series:
    """Dates, empty where a value does not fit the pattern or the calendar has no such day."""
    parts = text.replace({"99999999": "99991231"}).str.extract_groups(pattern).struct.unnest()
    named = pl.col("month").str.to_lowercase().replace_strict(_MONTH_NUMBERS, default=None, return_dtype=pl.Int64)
    numbers = parts.select(
        pl.col("year").cast(pl.Int64, strict=False),
        pl.col("month").cast(pl.Int64, strict=False).fill_null(named),
        pl.col("day").cast(pl.Int64, strict=False),
    )
    year, month, day = (column.fill_null(0).to_numpy() for column in numbers)
    if first_year is not None:
        year = first_year + (year - first_year) % 100
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    exists = (year > 0) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return _dates(days.astype(np.int64), pl.Series(exists))


def read_in(text: pl.Series, form: DateFormat) -> pl.Series:
    if form.day_zero is not None:
        days = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).floor()
        days = days + (form.day_zero - _EPOCH).days
        exists = days.is_between((date.min - _EPOCH).days, _LAST_DAY).fill_null(False)
        return _dates(np.where(exists.to_numpy(), days.to_numpy(), 0).astype(np.int64), exists)
    if form.width is not None:
        # Stored as a number, 01022010 has lost its zero.
        text = text.str.strip_suffix(".0").str.zfill(form.width)
    return read_as(text, form.pattern, (form.first_year or USUAL_FIRST_YEAR) if form.has_short_year else None)


def read_dates(days: pl.Series, form: DateFormat | None, day_first: Mapping[str, bool], compact: bool) -> pl.Series:
    """Each value in the first form that fits. `day_first` has an entry for each divider whose order is known."""
    patterns = [pattern for kind, pattern in PLAIN_FORMS.items() if compact or kind != "compact"]
    patterns = [*(numeric_form(divider, order) for divider, order in day_first.items()), *patterns]
    dates = read_in(days, form) if form else pl.repeat(None, len(days), dtype=pl.Date, eager=True)
    for pattern in patterns:
        if dates.null_count() > days.null_count():
            dates = dates.fill_null(read_as(days, pattern))
    return dates


def digits_format(numbers: pl.Series) -> str | None:
    """A format other than 20100131 that all these numbers fit, if there are too many for that to be chance."""
    if not (numbers.count() and (numbers >= 101).all() and (numbers == numbers.floor()).all()):
        return None
    text = as_text(numbers.drop_nulls().unique())
    if text.str.contains("^(19|20)[0-9]{2}([0-4][0-9]|5[0-3])$").all():
        # A year with its month or week.
        return None
    for written, (smallest, fewest) in _DIGIT_FORMATS.items():
        if len(text) >= fewest and (numbers >= smallest).any():
            years = read_in(text, parse_date_format(written)).dt.year()
            if not years.has_nulls() and (years.is_between(1850, 2100) | (years == 9999)).all():
                return written
    return None


def _dates(days: np.typing.NDArray[np.int64], exists: pl.Series) -> pl.Series:
    return pl.select(pl.when(exists).then(pl.Series(days))).to_series().cast(pl.Int32).cast(pl.Date)
