"""Read a cohort's columns, and classify each one by its name and its values."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from nestedcc.cohort.extract import no_rows_error
from nestedcc.core.errors import InputError
from nestedcc.reading.inference.text_types import infer_type
from nestedcc.reading.tables import Table
from nestedcc.reading.time_columns import dates_or_numbers
from nestedcc.reading.uses import Use
from nestedcc.reading.values import as_flags, is_all_missing, is_dated

_DATE_LIKE = r"^(\d{1,2}[./-]\w{1,3}[./-]\d{2,4}|\d{4}-\d\d-\d\d)$"


@dataclass(frozen=True)
class Column:
    """One column of the cohort.

    Attributes:
        values: Its values.
        kind: "date", "number" or "text".
        date_error: If it looks like dates but could not be read as dates, the cause and the fix.
    """

    values: pl.Series
    kind: str
    date_error: str | None = None

    @property
    def name(self) -> str:
        return self.values.name

    @property
    def is_complete(self) -> bool:
        """Whether no value is missing."""
        return not self.values.has_nulls()

    @cached_property
    def levels(self) -> int:
        """The number of distinct values, not counting missing ones."""
        return self.values.drop_nulls().n_unique()

    @cached_property
    def is_flag(self) -> bool:
        """Whether it has two values that can be read as true and false."""
        try:
            return self.levels == 2 and self.kind != "date" and as_flags(self.values, "").n_unique() > 1
        except InputError:
            return False

    @property
    def could_be_time(self) -> bool:
        return self.kind != "text" and not self.is_flag

    def is_named(self, pattern: str) -> bool:
        """Return whether the pattern matches the column's whole name, or one word of it.

        Words are split at punctuation and spaces, and at capital letters as in dateOfBirth.
        """
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name).lower())
        return any(re.fullmatch(pattern, word) for word in (*words, "".join(words)))


def read_columns(table: Table) -> list[Column]:
    """Read and classify the columns that hold numbers, dates or text.

    A column that cannot be read without a further study key is skipped. The study reports it if it is used.
    """
    names = [name for name in table.names if name not in ("", "*") and not name.startswith("^")]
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
    first = column.drop_nulls().head(100)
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
