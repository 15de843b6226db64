"""Infer the type of a text column from all of its values."""

import polars as pl

from nestedcc.reading.inference.iso_dates import iso_days
from nestedcc.reading.missing_words import MISSING_WORDS, USUAL_MISSING_WORDS
from nestedcc.reading.values import is_all_missing

ISO_DATE = r"(?-u)^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?$"
# As a number, such a code would lose its leading zero or its last digits.
_PADDED = r"^[+-]?0\d"
_LONG = r"^[+-]?\d{19,}$"
# Whole numbers as pandas (17.0) and R (1e+05) write them. Doubles hold 15 digits.
_WHOLE_FLOAT = r"^(-?(0|[1-9]\d{0,14})(\.0+|,0)?|[1-9]([.,]\d{1,9})?e\+(0\d|1[0-4]))$"


def infer_type(text: pl.Series) -> pl.Series:
    """Convert text to integers, numbers, dates or true/false if every value fits. Otherwise return it unchanged."""
    if (days := iso_days(text)) is not None:
        return days
    whole = text.cast(pl.Int64, strict=False)
    if _nothing_lost(whole, text):
        return text if text.str.contains(_PADDED).any() else whole
    values = text.replace(MISSING_WORDS, None)
    if values.null_count() > text.null_count() and (converted := infer_type(values)).dtype != pl.String:
        return converted
    numbers = text.cast(pl.Float64, strict=False)
    if _nothing_lost(numbers, text):
        return text if text.str.contains(f"{_PADDED}|{_LONG}").any() else numbers
    if text.str.contains(ISO_DATE).all():
        dates = _leading_dates(text)
        return _with_time_of_day(dates, text) if _nothing_lost(dates, text) else text
    words = text.str.to_lowercase()
    return words == "true" if words.is_in(["true", "false"]).all() else text


def typed_ids(text: pl.Series) -> pl.Series:
    """Convert ids to integers if different ids stay different. Otherwise return the text unchanged."""
    whole = text.cast(pl.Int64, strict=False)
    if _nothing_lost(whole, text):
        return whole if (whole.cast(pl.String) == text).all() else text
    values = text.replace(USUAL_MISSING_WORDS, None)
    if values.null_count() > text.null_count() and (converted := typed_ids(values)).dtype != pl.String:
        return converted
    if values.str.contains(_WHOLE_FLOAT).all():
        numbers = values.str.replace(",", ".", literal=True).cast(pl.Float64)
        if (numbers == numbers.floor()).all() and numbers.n_unique() == values.n_unique():
            return numbers.cast(pl.Int64)
    return text


def integer_ids(text: pl.Series) -> pl.Series:
    """Convert each id that is a whole number, written plainly or as pandas and R write it, to an integer.

    All other ids, such as 007, become null.
    """
    whole = text.cast(pl.Int64, strict=False)
    plain = (whole.cast(pl.String) == text).fill_null(False)
    if plain.sum() == text.count():
        return whole
    numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    is_whole_float = text.str.contains(_WHOLE_FLOAT) & (numbers == numbers.floor())
    integers = numbers.cast(pl.Int64, strict=False)
    return pl.select(pl.when(plain).then(whole).when(is_whole_float).then(integers)).to_series()


def first_unparsed(column: pl.Series) -> object:
    """Find the value that most likely prevented a column from being read as numbers or dates."""
    if column.dtype != pl.String or is_all_missing(column):
        return column.drop_nulls().first()
    text = column.replace(MISSING_WORDS, None).drop_nulls()
    numeric = text.cast(pl.Float64, strict=False).is_not_null() & ~text.str.contains(_PADDED)
    dated = text.str.contains(ISO_DATE) & _leading_dates(text).is_not_null()
    if not (numeric | dated).all():
        return text.filter(~(numeric | dated)).first()
    # If numbers and dates are mixed, the numbers are more likely to be the mistake.
    return text.filter(numeric).first() or text.first()


def _leading_dates(text: pl.Series) -> pl.Series:
    """Parse the date at the start of each value, giving null if it is not a real date."""
    return text.str.head(10).str.to_date("%Y-%m-%d", strict=False)


def _with_time_of_day(dates: pl.Series, text: pl.Series) -> pl.Series:
    """Add the local (wall-clock) time to each date, to the second.

    SQL expressions may need the time, although follow-up uses only the date.
    """
    if not (text.str.len_bytes() > 10).any():
        return dates
    hours, minutes, seconds = (
        text.str.extract(pattern).cast(pl.Int64).fill_null(0)
        for pattern in (r"^.{11}(\d\d)", r"^.{14}(\d\d)", r"^.{16}:(\d\d)")
    )
    since_midnight = (1000 * (3600 * hours + 60 * minutes + seconds)).clip(0, 86_399_000).cast(pl.Duration("ms"))
    return dates.cast(pl.Datetime("ms")) + since_midnight


def _nothing_lost(converted: pl.Series, text: pl.Series) -> bool:
    """Check that a conversion turned no value into null."""
    return converted.null_count() == text.null_count()
