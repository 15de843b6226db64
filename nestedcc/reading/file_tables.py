"""A table in one file or several: Parquet, Arrow or delimited text."""

from collections.abc import Collection, Iterator, Sequence
from itertools import product
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from nestedcc.errors import InputError, counted
from nestedcc.notices import warn
from nestedcc.reading.delimited import DelimitedFile
from nestedcc.reading.failures import reading
from nestedcc.reading.files import find_files, format_of
from nestedcc.reading.text_types import typed, typed_labels
from nestedcc.reading.values import BATCH_ROWS, is_all_empty, is_dated, tidy, widened
from nestedcc.threads import in_parallel


class Files:
    def __init__(self, path: str, base: Path) -> None:
        with reading(path):
            self.files = find_files(path, base)
        self.is_text = format_of(self.files[0]) == "text"
        self._partitions = _partition_values(self.files)
        self._own_names = {file: self._names_in(file) for file in self.files}
        in_files = [name for names in self._own_names.values() for name in names]
        self.names = list(dict.fromkeys([*in_files, *self._partitions.columns]))

    def read(self, names: Sequence[str], labels: Collection[str] = ()) -> pl.DataFrame:
        parts = [self._read_file(number, names) for number in range(len(self.files))]

        def whole(name: str) -> pl.Series:
            column = self._joined([part[name] for part in parts])
            if self.is_text:
                column = typed_labels(column) if name in labels else typed(column)
            return tidy(column)

        frame = pl.DataFrame(in_parallel(whole, names))
        if self.is_text:
            _question_missing_words(frame)
        return frame

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        for number, file in enumerate(self.files):
            wanted = self._stored_in(file, names)
            with reading(file):
                parts = (
                    DelimitedFile(file).batches(wanted) if self.is_text else _gathered(_batches(file, wanted, codes))
                )
                for part in parts:
                    yield self._with_partitions(part, number, names)

    def _names_in(self, file: Path) -> list[str]:
        with reading(file):
            if self.is_text:
                return DelimitedFile(file).names
            if format_of(file) == "arrow" and _is_arrow_stream(file):
                return pl.read_ipc_stream(file, n_rows=0).columns
            return _scan(file).collect_schema().names()

    def _read_file(self, number: int, names: Sequence[str]) -> pl.DataFrame:
        file = self.files[number]
        wanted = self._stored_in(file, names)
        with reading(file):
            part = DelimitedFile(file).read(wanted) if self.is_text else _scan(file).select(wanted).collect()
        return self._with_partitions(part, number, names)

    def _stored_in(self, file: Path, names: Sequence[str]) -> list[str]:
        """The columns to read from the file itself: at least one, which gives the number of rows."""
        own = self._own_names[file]
        for name in names:
            if name not in own and name not in self._partitions.columns:
                raise InputError(
                    f"{file} lacks the column {name!r}, which other files of the table have. "
                    "Add it, or narrow the path to the files that belong together."
                )
        return [name for name in names if name in own] or own[:1]

    def _with_partitions(self, part: pl.DataFrame, number: int, names: Sequence[str]) -> pl.DataFrame:
        in_path = [name for name in names if name not in part.columns]
        values = (self._partitions[name] if self.is_text else typed(self._partitions[name]) for name in in_path)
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


def _question_missing_words(frame: pl.DataFrame) -> None:
    """R writes an empty text as NA, and databases as NULL. But NA is also Namibia, and sodium."""
    for column, word in product(frame, ("NA", "NULL")):
        if column.dtype == pl.String and (found := int((column == word).sum())):
            warn(
                f"The text column {column.name!r} holds {word} in {counted(found, 'row')}, which is read as a value. "
                f"If it means empty, write {column.name} = \"nullif({column.name}, '{word}')\" under [columns]; "
                "for a measurement, under [derived] and with a new name."
            )


def _scan(file: Path) -> pl.LazyFrame:
    if format_of(file) == "parquet":
        return pl.scan_parquet(file, glob=False, hive_partitioning=False)
    if _is_arrow_stream(file):
        return pl.read_ipc_stream(file).lazy()
    return pl.scan_ipc(file, glob=False, hive_partitioning=False)


def _is_arrow_stream(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(4) == b"\xff\xff\xff\xff"


def _gathered(parts: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """A file may be stored in small groups of rows, and every batch has a fixed cost."""
    waiting, rows = [], 0
    for part in parts:
        waiting.append(part)
        if (rows := rows + part.height) >= BATCH_ROWS:
            yield pl.concat(waiting)
            waiting, rows = [], 0
    if waiting:
        yield pl.concat(waiting)


def _batches(file: Path, names: list[str], codes: Collection[str]) -> Iterator[pl.DataFrame]:
    # polars' own reading in batches is not a stable part of it. A study of one table need not load pyarrow.
    import pyarrow.ipc
    import pyarrow.parquet

    if format_of(file) == "parquet":
        # Parquet stores repeated text as a dictionary, which spares hashing each record's code.
        coded = [name for name in codes if name in names]
        options = {"read_dictionary": coded, "pre_buffer": False, "buffer_size": 1 << 20}
        with pyarrow.parquet.ParquetFile(file, **options) as parquet:
            yield from map(pl.DataFrame, parquet.iter_batches(BATCH_ROWS, columns=names, use_threads=False))
        return
    with pyarrow.OSFile(str(file)) as opened:
        if _is_arrow_stream(file):
            batches = pyarrow.ipc.open_stream(opened)
        else:
            reader = pyarrow.ipc.open_file(opened)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        for batch in batches:
            yield from pl.DataFrame(batch.select(names)).iter_slices(BATCH_ROWS)


def _partition_values(files: list[Path]) -> pl.DataFrame:
    """A row for each file, with the values that folders such as region=3 give it."""
    rows = [dict(part.split("=", 1) for part in file.parent.parts if "=" in part) for file in files]
    shared = [name for name in rows[0] if all(name in row for row in rows)]
    frame = pl.DataFrame({name: [unquote(row[name]) for row in rows] for name in shared})
    return frame.select(pl.all().replace("__HIVE_DEFAULT_PARTITION__", None))
