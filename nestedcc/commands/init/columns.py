"""A cohort's columns, as far as their names and values tell what they are."""

import re
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from nestedcc.cohort.extract import no_rows_error
from nestedcc.core.errors import InputError
from nestedcc.reading.inference.text_types import typed
from nestedcc.reading.tables import Table
from nestedcc.reading.time_columns import dates_or_numbers
from nestedcc.reading.uses import Use
from nestedcc.reading.values import as_flags, is_all_missing, is_dated

_DATE_LIKE = r"^(\d{1,2}[./-]\w{1,3}[./-]\d{2,4}|\d{4}-\d\d-\d\d)$"


@dataclass(frozen=True)
class Column:
    """`kind` is date, number or text. `doubt` is why dates could not be read, with the mend."""

    values: pl.Series
    kind: str
    doubt: str | None = None

    @property
    def name(self) -> str:
        return self.values.name

    @property
    def is_complete(self) -> bool:
        return not self.values.has_nulls()

    @cached_property
    def levels(self) -> int:
        return self.values.drop_nulls().n_unique()

    @cached_property
    def is_flag(self) -> bool:
        try:
            return self.levels == 2 and self.kind != "date" and as_flags(self.values, "").n_unique() > 1
        except InputError:
            return False

    @property
    def could_be_time(self) -> bool:
        return self.kind != "text" and not self.is_flag

    def is_called(self, pattern: str) -> bool:
        """Whether the pattern is its whole name, or a word of it. Words part at signs, and as in dateOfBirth."""
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name).lower())
        return any(re.fullmatch(pattern, word) for word in (*words, "".join(words)))


def read_columns(table: Table) -> list[Column]:
    """Those that hold anything plain. One that cannot be read without a key is left for the study to report."""
    names = [name for name in table.names if name not in ("", "*") and not name.startswith("^")]
    try:
        read = table.read(names, {}).get_columns()
    except InputError:
        read = [own for name in names for own in _if_readable(table, name)]
        if not read:
            raise
    if not read or not len(read[0]):
        raise no_rows_error()
    usable = [
        own for own in read if not (is_all_missing(own) or own.dtype.is_nested() or own.dtype in (pl.Binary, pl.Time))
    ]
    return [_described(table, column) for column in usable]


def _if_readable(table: Table, name: str) -> list[pl.Series]:
    try:
        return table.read([name], {}).get_columns()
    except InputError:
        return []


def _described(table: Table, column: pl.Series) -> Column:
    first = column.drop_nulls().head(100)
    is_like_dates = column.dtype == pl.String and first.str.contains(_DATE_LIKE).sum() >= 0.9 * len(first)
    try:
        as_time = table.as_times(column, Use.TIME)
        as_time = typed(as_time) if as_time.dtype == pl.String else as_time
        as_time = dates_or_numbers(as_time, "A time") if is_like_dates else as_time
    except InputError as error:
        if is_like_dates:
            return Column(column, "date", str(error))
        as_time = column
    if is_dated(as_time):
        return Column(as_time.dt.date(), "date")
    if column.dtype == pl.Duration:
        return Column(column.dt.total_days(fractional=True), "number")
    return Column(column, "number" if column.dtype.is_numeric() else "text")
