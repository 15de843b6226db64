"""Infer column types for a table that is too large for memory. They equal the types from reading it whole."""

from collections.abc import Callable, Collection
from functools import partial
from threading import Lock

import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.reading.inference.conversions import Conversion, PlainConversion
from nestedcc.reading.inference.number_rules import NumberReading
from nestedcc.reading.inference.profiles import ColumnProfile
from nestedcc.reading.inference.text_types import infer_type
from nestedcc.reading.inference.time_warnings import warn_about_times, warn_if_text_is_utc, warn_if_utc
from nestedcc.reading.tables import Table
from nestedcc.reading.uses import MAYBE_DATES, Use, Uses, needs_local_dates
from nestedcc.reading.values import is_all_missing, normalize

_UNAMBIGUOUS_NUMBERS = ("whole", "point", "wide whole", "other number", "padded")
# With Use.NUMBER alone, profiling would stop at the first word.
_AMONG_WORDS = Use.NUMBER | Use.ORDERED
_Rule = Callable[[str, ColumnProfile], Conversion | None]


class ColumnTypes:
    """Converts the batches of a table to consistent types. The methods are thread-safe.

    If one batch is not enough to decide a column's type, the whole column is profiled, which costs a pass over the
    table.

    Args:
        table: The table that is read in batches.
        sql_uses: The uses of the columns that SQL expressions need.
        key: The study key of the table, for messages.
        typed: The columns that come from another table, and have their types already.
    """

    def __init__(self, table: Table, sql_uses: Uses, key: str, typed: Collection[str] = ()) -> None:
        self._typed, sql_uses = typed, {name: use for name, use in sql_uses.items() if name not in typed}
        self._table, self._rules, self._uses, self._key = table, table.rules, sql_uses, key
        self._is_text: dict[str, bool] = {}
        self._lock, self._cache = Lock(), dict[tuple[str, Use], Conversion | None]()
        is_untyped = table.is_text or self._rules.lacks_integers
        undecided = {
            name: use
            for name, use in sql_uses.items()
            if is_untyped or use & MAYBE_DATES or self._rules.options.column_format(name)
        }
        self._conversions = table.choose_conversions(table.profile(undecided), undecided) if undecided else {}

    def infer_type(self, column: pl.Series) -> pl.Series:
        """Convert one batch of a column for use in SQL."""
        if column.name in self._typed:
            return column
        column = self._table.converted(normalize(column), self._conversions.get(column.name, PlainConversion()))
        if needs_local_dates(self._uses.get(column.name, Use.NONE)):
            warn_if_utc(column)
        is_text = column.dtype == pl.String
        if not is_all_missing(column) and self._is_text.setdefault(column.name, is_text) != is_text:
            message = f"{self._key}: {column.name!r} is text in only some files. Save it with one type in all files."
            raise InputError(message, key=self._key)
        return column

    def times(self, column: pl.Series, use: Use) -> pl.Series:
        """Convert one batch of a stored time column, and warn about any implausible times."""
        warn_about_times(column := self._parse_times(column, use), self._rules.options)
        return column

    def _parse_times(self, column: pl.Series, use: Use) -> pl.Series:
        """Parse any dates that are not in ISO format."""
        if column.dtype.is_temporal() or column.name in self._typed:
            return column
        if (column.name, use) not in self._cache:
            profile = self._rules.profile_column(column, self._key, use)
            warn_if_text_is_utc(column.name, profile, use)
            if not profile.other_kinds(["iso"]) or not profile.other_kinds(_UNAMBIGUOUS_NUMBERS):
                return self._table.as_times(column, use) if column.dtype.is_numeric() else self._mask_missing(column)
        conversion = self._cached_conversion(column.name, use, partial(self._rules.times, use=use))
        return self._mask_missing(column) if conversion is None else self._table.converted(column, conversion)

    def numbers(self, text: pl.Series) -> pl.Series:
        """Rewrite the numbers in one batch of a text column in plain form. Other rows may hold words."""
        if text.name in self._typed:
            return text
        if not self._rules.profile_column(text, self._key, _AMONG_WORDS).other_kinds(_UNAMBIGUOUS_NUMBERS):
            return text
        reading = self._cached_conversion(text.name, _AMONG_WORDS, self._rules.numbers_among)
        return reading.among(text) if isinstance(reading, NumberReading) else text

    def _mask_missing(self, column: pl.Series) -> pl.Series:
        """Mask the declared missing values, which may also match ISO dates that have a time of day."""
        if column.dtype != pl.String or not self._rules.options.missing:
            return column
        return self._table.converted(column, infer_type)

    def _cached_conversion(self, name: str, use: Use, rule: _Rule) -> Conversion | None:
        """Apply `rule` to the profile of the whole column, once for each column and use."""
        with self._lock:
            if (name, use) not in self._cache:
                self._cache[name, use] = rule(name, self._table.profile({name: use})[name])
                self._table.record(name, self._cache[name, use])
            return self._cache[name, use]
