"""Read a cohort's columns, and classify each one by its name and its values."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import polars as pl

from nestedcc.cohort.extract import no_rows_error
from nestedcc.core.errors import InputError
from nestedcc.reading.inference.text_types import infer_type
from nestedcc.reading.tables import Table
from nestedcc.reading.time_columns import dates_or_numbers
from nestedcc.reading.uses import Use
from nestedcc.reading.values import as_flags, is_all_missing, is_dated

_DATE_LIKE = r"^(\d{1,2}[./-]\w{1,3}[./-]\d{2,4}|\d{4}-\d\d-\d\d)$"
# A column with more distinct values than this is not taken for a category.
MAX_LEVELS = 10
_FIRST_ROWS = 100


class Column:
    """One column of the cohort.

    Attributes:
        name: Its name.
        values: Its values, until `release` is called.
        kind: "date", "number" or "text".
        date_error: If it looks like dates but could not be read as dates, the cause and the fix.
        is_known: Whether each row has a value.
        is_complete: Whether no value is missing.
        few_levels: The number of distinct values if it is at most `MAX_LEVELS`, and otherwise some larger number.
        flags: Its values as true and false, if it has two values that can be read in that way.
    """

    def __init__(self, values: pl.Series, kind: str, date_error: str | None = None) -> None:
        self.name, self.values, self.kind, self.date_error = values.name, values, kind, date_error
        self.is_known, self.is_complete = values.is_not_null(), not values.has_nulls()
        first_levels = len(set(values.head(_FIRST_ROWS).to_physical().to_list()) - {None})
        self.few_levels = first_levels if first_levels > MAX_LEVELS else self.levels
        self.flags: pl.Series | None = None
        with suppress(InputError):
            if self.few_levels == 2 and kind != "date" and (flags := as_flags(values, "")).n_unique() > 1:
                self.flags = flags
        self._words = _words_of(self.name)

    def release(self) -> None:
        """Free the memory of the values. The other attributes take at most a few bits for each row."""
        del self.values

    @cached_property
    def levels(self) -> int:
        """The number of distinct values, not counting missing ones."""
        return self.values.drop_nulls().n_unique()

    @property
    def is_flag(self) -> bool:
        return self.flags is not None

    @property
    def could_be_time(self) -> bool:
        return self.kind != "text" and not self.is_flag

    def is_named(self, pattern: str) -> bool:
        """Return whether the pattern matches the column's whole name, or one word of it."""
        return _matches_any(pattern, self._words)


def is_named(name: str, pattern: str) -> bool:
    """Do what `Column.is_named` does, for a column that has not been read."""
    return _matches_any(pattern, _words_of(name))


def _matches_any(pattern: str, words: set[str]) -> bool:
    return any(map(re.compile(pattern).fullmatch, words))


def _words_of(name: str) -> set[str]:
    """Return the words of a name, and all of them joined.

    Words are split at punctuation and spaces, and at capital letters as in dateOfBirth.
    """
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return {*words, "".join(words)}


def column_groups(table: Table, first: str) -> list[list[str]]:
    """Split the usable column names into groups to read one after another, each in the table's order.

    The first group has every column whose name matches the pattern `first`.
    """
    names = [name for name in table.names if name not in ("", "*") and not name.startswith("^")]
    is_other = [not is_named(name, first) for name in names]
    order, size = sorted(range(len(names)), key=is_other.__getitem__), max(table.source.columns_at_once(), 1)
    edges = [0, *range(max(size, is_other.count(False)), len(names), size), len(names)]
    return [[names[k] for k in sorted(order[start:stop])] for start, stop in pairwise(edges)]


def read_columns(table: Table, names: Sequence[str]) -> list[Column]:
    """Read and classify those of these columns that hold numbers, dates or text.

    A column that cannot be read without a further study key is skipped. The study reports it if it is used.
    """
    try:
        columns = table.read(names, {}).get_columns()
    except InputError:
        columns = []
        for name in names:
            with suppress(InputError):
                columns += table.read([name], {}).get_columns()
        if not columns:
            raise
    if not columns or not len(columns[0]):
        raise no_rows_error()
    simple = [column for column in columns if not column.dtype.is_nested() and column.dtype not in (pl.Binary, pl.Time)]
    return [_classify(table, column) for column in simple if not is_all_missing(column)]


def _classify(table: Table, column: pl.Series) -> Column:
    """Decide whether a column holds dates, numbers or text. A duration becomes a number of days."""
    if column.dtype.is_numeric() and not table.rules.may_be_dates(column):
        return Column(column, "number")
    first = column.drop_nulls().head(_FIRST_ROWS)
    looks_like_dates = column.dtype == pl.String and first.str.contains(_DATE_LIKE).sum() >= 0.9 * len(first)
    try:
        as_time = table.as_times(column, Use.TIME)
        as_time = infer_type(as_time) if as_time.dtype == pl.String else as_time
        as_time = dates_or_numbers(as_time, "A time") if looks_like_dates else as_time
    except InputError as error:
        if looks_like_dates:
            return Column(column, "date", str(error))
        as_time = column
    if is_dated(as_time):
        return Column(as_time.dt.date(), "date")
    if column.dtype == pl.Duration:
        return Column(column.dt.total_days(fractional=True), "number")
    return Column(column, "number" if column.dtype.is_numeric() else "text")
