"""The type of a column of text, settled from all of its values."""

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


def typed(text: pl.Series) -> pl.Series:
    """Integers, numbers, dates or true/false if every value is one, and otherwise the text as it is."""
    if (days := iso_days(text)) is not None:
        return days
    whole = text.cast(pl.Int64, strict=False)
    if _nothing_lost(whole, text):
        return text if text.str.contains(_PADDED).any() else whole
    values = text.replace(MISSING_WORDS, None)
    if values.null_count() > text.null_count() and (found := typed(values)).dtype != pl.String:
        return found
    numbers = text.cast(pl.Float64, strict=False)
    if _nothing_lost(numbers, text):
        return text if text.str.contains(f"{_PADDED}|{_LONG}").any() else numbers
    if text.str.contains(ISO_DATE).all():
        dates = _days(text)
        return _with_time_of_day(dates, text) if _nothing_lost(dates, text) else text
    words = text.str.to_lowercase()
    return words == "true" if words.is_in(["true", "false"]).all() else text


def typed_labels(text: pl.Series) -> pl.Series:
    """Ids: integers if that keeps every two of them apart, and otherwise the text as it is."""
    whole = text.cast(pl.Int64, strict=False)
    if _nothing_lost(whole, text):
        return whole if (whole.cast(pl.String) == text).all() else text
    values = text.replace(USUAL_MISSING_WORDS, None)
    if values.null_count() > text.null_count() and (found := typed_labels(values)).dtype != pl.String:
        return found
    if values.str.contains(_WHOLE_FLOAT).all():
        numbers = values.str.replace(",", ".", literal=True).cast(pl.Float64)
        if (numbers == numbers.floor()).all() and numbers.n_unique() == values.n_unique():
            return numbers.cast(pl.Int64)
    return text


def whole_labels(text: pl.Series) -> pl.Series:
    """Each id that is a whole number, written plainly or as pandas and R do. The others, such as 007, are empty."""
    whole = text.cast(pl.Int64, strict=False)
    plain = (whole.cast(pl.String) == text).fill_null(False)
    if plain.sum() == text.count():
        return whole
    numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    written_so = text.str.contains(_WHOLE_FLOAT) & (numbers == numbers.floor())
    return pl.select(pl.when(plain).then(whole).when(written_so).then(numbers.cast(pl.Int64, strict=False))).to_series()


def first_misfit(column: pl.Series) -> object:
    """The value that most likely kept a column from being read as numbers or dates."""
    if column.dtype != pl.String or is_all_missing(column):
        return column.drop_nulls().first()
    text = column.replace(MISSING_WORDS, None).drop_nulls()
    numeric = text.cast(pl.Float64, strict=False).is_not_null() & ~text.str.contains(_PADDED)
    dated = text.str.contains(ISO_DATE) & _days(text).is_not_null()
    if not (numeric | dated).all():
        return text.filter(~(numeric | dated)).first()
    # Numbers and dates mixed: the numbers are the likelier mistake.
    return text.filter(numeric).first() or text.first()


def _days(text: pl.Series) -> pl.Series:
    """The date with which each value begins, or empty if the calendar has no such day."""
    return text.str.head(10).str.to_date("%Y-%m-%d", strict=False)


def _with_time_of_day(dates: pl.Series, text: pl.Series) -> pl.Series:
    """The time on the wall clock, to the second. SQL may want it, though the rules of time drop it."""
    if not (text.str.len_bytes() > 10).any():
        return dates
    hours, minutes, seconds = (
        text.str.extract(pattern).cast(pl.Int64).fill_null(0)
        for pattern in (r"^.{11}(\d\d)", r"^.{14}(\d\d)", r"^.{16}:(\d\d)")
    )
    since_midnight = (1000 * (3600 * hours + 60 * minutes + seconds)).clip(0, 86_399_000).cast(pl.Duration("ms"))
    return dates.cast(pl.Datetime("ms")) + since_midnight


def _nothing_lost(converted: pl.Series, text: pl.Series) -> bool:
    return converted.null_count() == text.null_count()
