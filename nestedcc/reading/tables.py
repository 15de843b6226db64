"""A table in files or in memory, of which only the wanted columns are loaded."""

import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote

import polars as pl

from nestedcc.errors import InputError, counted, suggest
from nestedcc.notices import warn
from nestedcc.reading.delimited import DelimitedFile
from nestedcc.reading.files import find_files, format_of
from nestedcc.reading.from_pandas import PandasFrame
from nestedcc.reading.text_types import typed, typed_labels
from nestedcc.reading.values import is_all_empty, is_dated, tidy, widened
from nestedcc.threads import in_parallel


class Table(Protocol):
    names: list[str]

    def read(self, names: Sequence[str], labels: Collection[str] = ()) -> pl.DataFrame:
        """These columns, rows in their given order. `labels` are ids, whose every digit matters."""
        ...


def open_table(source: Any) -> Table:
    """`source` is a path, or a polars, pandas or Arrow frame."""
    if isinstance(source, str | PathLike):
        return Files(fspath(source), Path())
    pandas = sys.modules.get("pandas")
    return PandasFrame(source) if pandas and isinstance(source, pandas.DataFrame) else _Frame(source)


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
        with _reading("The frame"):
            self._source = (source if isinstance(source, pl.DataFrame | pl.LazyFrame) else pl.DataFrame(source)).lazy()
            self.names = self._source.collect_schema().names()

    def read(self, names: Sequence[str], labels: Collection[str] = ()) -> pl.DataFrame:
        with _reading("The frame"):
            return pl.DataFrame([tidy(column) for column in self._source.select(names).collect()])


class Files:
    def __init__(self, path: str, base: Path) -> None:
        with _reading(path):
            self.files = find_files(path, base)
        self._is_text = format_of(self.files[0]) == "text"
        self._partitions = _partition_values(self.files)
        self._own_names = {file: self._names_in(file) for file in self.files}
        in_files = [name for names in self._own_names.values() for name in names]
        self.names = list(dict.fromkeys([*in_files, *self._partitions.columns]))

    def read(self, names: Sequence[str], labels: Collection[str] = ()) -> pl.DataFrame:
        parts = [self._read_file(number, names) for number in range(len(self.files))]

        def whole(name: str) -> pl.Series:
            column = self._joined([part[name] for part in parts])
            if self._is_text:
                column = typed_labels(column) if name in labels else typed(column)
            return tidy(column)

        columns = in_parallel(whole, names)
        for column in columns:
            if self._is_text and column.dtype == pl.String:
                _question_missing_words(column)
        return pl.DataFrame(columns)

    def _names_in(self, file: Path) -> list[str]:
        with _reading(file):
            return DelimitedFile(file).names if self._is_text else _scan(file).collect_schema().names()

    def _read_file(self, number: int, names: Sequence[str]) -> pl.DataFrame:
        file = self.files[number]
        own = self._own_names[file]
        in_path = [name for name in names if name not in own]
        for name in in_path:
            if name not in self._partitions.columns:
                raise InputError(
                    f"{file} lacks the column {name!r}, which other files of the table have. "
                    "Add it, or narrow the path to the files that belong together."
                )
        wanted = [name for name in names if name in own] or own[:1]
        with _reading(file):
            part = DelimitedFile(file).read(wanted) if self._is_text else _scan(file).select(wanted).collect()
        values = (self._partitions[name] if self._is_text else typed(self._partitions[name]) for name in in_path)
        return part.hstack([column.new_from_index(number, part.height) for column in values])

    def _joined(self, pieces: list[pl.Series]) -> pl.Series:
        if len({piece.dtype for piece in pieces}) == 1:
            return pl.concat(pieces)
        pieces = [widened(tidy(piece)) for piece in pieces]
        pieces = [
            piece.cast(pl.Datetime("us")) if is_dated(piece) and not getattr(piece.dtype, "time_zone", None) else piece
            for piece in pieces
        ]
        # A file in which the column is empty says nothing about its type.
        kinds = {piece.dtype: file for piece, file in zip(pieces, self.files, strict=True) if not is_all_empty(piece)}
        if len(kinds) > 1 and not all(kind.is_numeric() for kind in kinds):
            found = " but ".join(f"{kind} in {file}" for kind, file in kinds.items())
            raise InputError(f"The column {pieces[0].name!r} is {found}. Save it with one type in all files.")
        filler = next(iter(kinds), pl.Int64)
        frames = [(piece.cast(filler) if is_all_empty(piece) else piece).to_frame() for piece in pieces]
        return pl.concat(frames, how="vertical_relaxed").to_series()


def _question_missing_words(column: pl.Series) -> None:
    """R writes an empty text as NA, and databases as NULL. But NA is also Namibia, and sodium."""
    for word in ("NA", "NULL"):
        if found := int((column == word).sum()):
            warn(
                f"The text column {column.name!r} holds {word} in {counted(found, 'row')}, which is read as a value. "
                f"If it means empty, write {column.name} = \"nullif({column.name}, '{word}')\" under [columns]."
            )


def _scan(file: Path) -> pl.LazyFrame:
    if format_of(file) == "parquet":
        return pl.scan_parquet(file, glob=False, hive_partitioning=False)
    with file.open("rb") as opened:
        is_stream = opened.read(4) == b"\xff\xff\xff\xff"
    if is_stream:
        return pl.read_ipc_stream(file).lazy()
    return pl.scan_ipc(file, glob=False, hive_partitioning=False)


def _partition_values(files: list[Path]) -> pl.DataFrame:
    """A row for each file, with the values that folders such as region=3 give it."""
    rows = [dict(part.split("=", 1) for part in file.parent.parts if "=" in part) for file in files]
    shared = [name for name in rows[0] if all(name in row for row in rows)]
    frame = pl.DataFrame({name: [unquote(row[name]) for row in rows] for name in shared})
    return frame.select(pl.all().replace("__HIVE_DEFAULT_PARTITION__", None))


@contextmanager
def _reading(what: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{what} cannot be read: {error.strerror or error}. Check that it opens.") from None
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, TypeError, ValueError) as error:
        raise InputError(
            f"{what} cannot be read: {str(error).splitlines()[0]}. "
            "Check that it is whole, in the format that its name says, and of one type in each column."
        ) from None
