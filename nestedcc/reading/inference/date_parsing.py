"""Parse dates in the formats in which people write them. These functions are meant for a column's distinct values."""

import re
from collections.abc import Mapping
from datetime import date

import numpy as np
import polars as pl

from nestedcc.reading.inference.date_formats import DateFormat, parse_date_format
from nestedcc.reading.values import as_text

# strptime puts two-digit years in the hundred years from this one, in every programming language.
USUAL_FIRST_YEAR = 1969
DATE_SEPARATORS = "/.-"

_YEAR, _MONTH, _DAY = "(?P<year>[0-9]{4})", "(?P<month>[0-9]{1,2})", "(?P<day>[0-9]{1,2})"
_NAME = r"(?P<month>[A-Za-z]{3,9})\.?"
# Each of these formats can be read in only one way.
PLAIN_FORMS = {
    "year first": f"^{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}$",
    "day and name": f"^{_DAY}[-/. ]{{0,2}}{_NAME}[-/, ]{{0,2}}{_YEAR}$",
    "name and day": f"^{_NAME}[- ]{_DAY}[-, ]{{1,2}}{_YEAR}$",
    "compact": r"^(?P<year>(?:1[7-9]|2[01]|99)[0-9]{2})(?P<month>[0-9]{2})(?P<day>[0-9]{2})(?:\.0)?$",
}
SHORT_YEAR = r"^[0-9]{1,2}([-/.][0-9]{1,2}[-/.]|[-/. ]?[A-Za-z]{3}[-/. ]?)[0-9]{2}$"

# Dates whose day, or day and month, are unknown. Registries write zeros for them, and ISO 8601 leaves the day out.
_KNOWN_YEAR, _ANY_MONTH = "(?P<year>(?:1[7-9]|2[01])[0-9]{2})", "(?P<month>0[0-9]|1[0-2])"
_PARTIAL_FORMS = [
    rf"^{_KNOWN_YEAR}[-/.]?{_ANY_MONTH}[-/.]?00(?:\.0)?$",
    f"^{_KNOWN_YEAR}-(?P<month>0[1-9]|1[0-2])$",
    f"^00[-/.]{_ANY_MONTH}[-/.]{_KNOWN_YEAR}$",
    f"^{_ANY_MONTH}/00/{_KNOWN_YEAR}$",
]
# A quick test that nearly all complete dates fail.
MAYBE_PARTIAL = r"^(?:[0-9]{4}[-/.]?[0-9]{2}(?:[-/.]?00|$)|00[-/.]|[0-9]{2}/00/)"

# The abbreviations that differ in German, Dutch and the Nordic languages.
_OTHER_SPELLINGS = {"mrt": 3, "mrz": 3, "mai": 5, "maj": 5, "mei": 5, "sept": 9, "okt": 10, "des": 12, "dez": 12}
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:length]: k for k, name in enumerate(_MONTHS.split(), 1) for length in (3, 9)} | _OTHER_SPELLINGS
_TIME_OF_DAY = (
    r"(?:[T:]|,? +)(?:[01]?[0-9]|2[0-4])[:.][0-5][0-9](?:[:.][0-6][0-9](?:[.,:][0-9]+)?)?"
    r" ?(?:[AaPp][Mm])? ?(?:Z|[A-Z]{2,3}[TC]|[+-][0-9]{2}(?::?[0-9]{2})?)?$"
)
_TIME_PARTS = r"(?P<hour>[0-9]+)[:.](?P<minute>[0-9]+)(?:[:.](?P<second>[0-9]+))?[.,:0-9 ]*(?P<noon>[AaPp])?"
# For each format: a number that at least one value must reach, and the minimum number of distinct values. One in 27
# six-digit numbers is a valid date.
_DIGIT_FORMATS = {"%d%m%Y": (1e6, 3), "%m%d%Y": (1e6, 3)}
_DIGIT_FORMATS |= {"%y%m%d (1925-2024)": (1e4, 20), "%d%m%y (1925-2024)": (1e5, 20)}
_EPOCH = date(1970, 1, 1)
_LAST_DAY = (date(9999, 12, 31) - _EPOCH).days


def numeric_form(separator: str, day_first: bool) -> str:
    """Build the pattern of an all-numeric date such as 31/01/2010, with the day or the month first."""
    first, second = (_DAY, _MONTH) if day_first else (_MONTH, _DAY)
    return f"^{first}[{separator}]{second}[{separator}]{_YEAR}$"


def strip_time(text: pl.Series) -> pl.Series:
    """Remove any time of day from the end of each value."""
    return text.str.replace(_TIME_OF_DAY, "") if (text.str.len_bytes() > 10).any() else text


def since_midnight(times: pl.Series) -> pl.Series:
    """Parse the times that `strip_time` removes, to the second. Like an ISO time, each stays within its day."""
    parts = times.str.extract_groups(_TIME_PARTS).struct.unnest()
    hour, minute, second = (pl.col(name).cast(pl.Int64).fill_null(0) for name in ("hour", "minute", "second"))
    noon = pl.col("noon").str.to_lowercase()
    hour = pl.when(noon.is_null()).then(hour).otherwise(hour % 12 + 12 * (noon == "p"))
    seconds = (3600 * hour + 60 * minute + second).clip(0, 86_399)
    return parts.select((1000 * seconds).cast(pl.Duration("ms"))).to_series()


def parse_pattern(text: pl.Series, pattern: str, first_year: int | None = None) -> pl.Series:
    """Parse dates with a regular expression. A value that does not match, or is not a real date, becomes null.

    If `first_year` is given, the year has two digits and lies in the hundred years from then.
    """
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
    return _days_to_dates(days.astype(np.int64), pl.Series(exists))


def is_partial(text: pl.Series) -> pl.Series:
    """Flag the dates that lack a day."""
    return text.str.contains("|".join(re.sub(r"\?P<\w+>", "?:", pattern) for pattern in _PARTIAL_FORMS))


def complete_partial(text: pl.Series) -> pl.Series:
    """Write each partial date in full, as the middle of its month or of its year. Other values are unchanged."""
    for pattern in _PARTIAL_FORMS:
        text = text.str.replace(pattern, "${year}-${month}-15")
    return text.str.replace("-00-15$", "-07-01")


def parse_unix_time(text: pl.Series, form: DateFormat) -> pl.Series:
    """Parse counts of seconds, or of a smaller unit, since 1970 as times in UTC. Other values become null."""
    units = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    milliseconds = (units * (86_400_000 / form.units_per_day)).round()
    exists = milliseconds.is_between(86_400_000 * (date.min - _EPOCH).days, 86_400_000 * (_LAST_DAY + 2))
    return pl.select(pl.when(exists).then(milliseconds)).to_series().cast(pl.Int64).cast(pl.Datetime("ms", "UTC"))


def parse_format(text: pl.Series, form: DateFormat) -> pl.Series:
    """Parse dates in a date_format. A value that does not fit becomes null."""
    if form.units_per_day > 1:
        return parse_unix_time(text, form).dt.date()
    if form.day_zero is not None:
        days = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).floor()
        days = days + (form.day_zero - _EPOCH).days
        exists = days.is_between((date.min - _EPOCH).days, _LAST_DAY).fill_null(False)
        return _days_to_dates(np.where(exists.to_numpy(), days.to_numpy(), 0).astype(np.int64), exists)
    if form.width is not None:
        # When it is stored as a number, 01022010 loses its leading zero.
        text = text.str.strip_suffix(".0").str.zfill(form.width)
    return parse_pattern(text, form.pattern, (form.first_year or USUAL_FIRST_YEAR) if form.has_short_year else None)


def parse_dates(days: pl.Series, form: DateFormat | None, day_first: Mapping[str, bool]) -> pl.Series:
    """Parse each value in the first format that fits, starting with `form` if it is given.

    `day_first` has an entry for each separator whose order of day and month is known.
    """
    patterns = [*(numeric_form(separator, order) for separator, order in day_first.items()), *PLAIN_FORMS.values()]
    dates = parse_format(days, form) if form else pl.repeat(None, len(days), dtype=pl.Date, eager=True)
    for pattern in patterns:
        if dates.null_count() > days.null_count():
            dates = dates.fill_null(parse_pattern(days, pattern))
    return dates


def digits_format(numbers: pl.Series) -> str | None:
    """Find an all-digit date format, other than that of 20100131, that fits all these numbers.

    Return None if there is none, or if there are so few numbers that the fit could be a coincidence.
    """
    if not (numbers.count() and (numbers >= 101).all() and (numbers == numbers.floor()).all()):
        return None
    text = as_text(numbers.drop_nulls().unique())
    if text.str.contains("^(19|20)[0-9]{2}([0-4][0-9]|5[0-3])$").all():
        # These are years followed by a month or a week number.
        return None
    for written, (smallest, fewest) in _DIGIT_FORMATS.items():
        if len(text) >= fewest and (numbers >= smallest).any():
            years = parse_format(text, parse_date_format(written)).dt.year()
            if not years.has_nulls() and (years.is_between(1850, 2100) | (years == 9999)).all():
                return written
    return None


def _days_to_dates(days: np.typing.NDArray[np.int64], exists: pl.Series) -> pl.Series:
    """Convert days since 1970 to dates, with null where `exists` is false."""
    return pl.select(pl.when(exists).then(pl.Series(days))).to_series().cast(pl.Int32).cast(pl.Date)
