"""A table in files, in a database or in memory, of which only the wanted columns are loaded."""

import re
import sys
from collections.abc import Collection, Iterator, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Protocol

import polars as pl

from nestedcc.errors import InputError, suggest
from nestedcc.reading.failures import reading
from nestedcc.reading.file_tables import Files
from nestedcc.reading.files import find_database
from nestedcc.reading.from_pandas import PandasFrame
from nestedcc.reading.values import tidy


class Table(Protocol):
    names: list[str]

    def read(self, names: Sequence[str], labels: Collection[str] = ()) -> pl.DataFrame:
        """These columns, rows in their given order. `labels` are ids, whose every digit matters."""
        ...


class StoredTable(Table, Protocol):
    files: list[Path]
    is_text: bool

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        """These columns a part at a time, as stored: all text, if `is_text`. `codes` have few distinct values."""
        ...


def open_table(source: Any) -> Table:
    """`source` is a path, or a polars, pandas or Arrow frame."""
    if isinstance(source, str | PathLike):
        return open_stored(fspath(source), None, Path())
    pandas = sys.modules.get("pandas")
    return PandasFrame(source) if pandas and isinstance(source, pandas.DataFrame) else _Frame(source)


def open_stored(path: str, table: str | None, base: Path, likely: str | None = None) -> StoredTable:
    """Without `table`, a database gives its only table, or else the one called `likely`."""
    with reading(path):
        database = find_database(path, base)
    if database is not None:
        from nestedcc.reading.databases import open_database

        return open_database(database, table, likely)
    files = Files(path, base)
    if table is not None:
        raise InputError(f"table = {table!r} chooses within a DuckDB or SQLite file, and {path} is neither. Remove it.")
    return files


def is_column(text: str, names: Collection[str]) -> bool:
    """Whether a key that may also be an SQL expression is meant as a column's name, rightly spelt or not."""
    return text in names or bool(re.fullmatch(r"(?!true$)[^\W\d]\w*", text, re.I))


def require_column(name: str, names: Collection[str], user: str) -> None:
    if name in ("", "*") or (name.startswith("^") and name.endswith("$")):
        # polars takes such a name for a pattern.
        raise InputError(f"{user} names a column {name!r}, a name that cannot be used. Rename the column.")
    if name not in names:
        raise InputError(f"{user} names the column {name!r}, which the data lack. {suggest(name, names, 'columns')}")


class _Frame:
    def __init__(self, source: Any) -> None:
        if not isinstance(source, pl.DataFrame | pl.LazyFrame) and not hasattr(source, "__arrow_c_stream__"):
            raise InputError(
                f"A {type(source).__name__} is not a frame. Give a polars, pandas or Arrow frame, or a path."
            )
        with reading("The frame"):
            self._source = (source if isinstance(source, pl.DataFrame | pl.LazyFrame) else pl.DataFrame(source)).lazy()
            self.names = self._source.collect_schema().names()

    def read(self, names: Sequence[str], labels: Collection[str] = ()) -> pl.DataFrame:
        with reading("The frame"):
            return pl.DataFrame([tidy(column) for column in self._source.select(names).collect()])
