"""Read a table from one or more files of the same format. Partition folders may add further columns."""

import math
from collections.abc import Collection, Iterator, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol
from urllib.parse import unquote

import numpy as np
import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.reading.failures import check_row_count, read_errors
from nestedcc.reading.formats.columnar import ArrowFile, ParquetFile
from nestedcc.reading.formats.files import Format, find_files, format_of, locate
from nestedcc.reading.formats.table_formats import DeltaTable, check_committed, find_delta_table, real_path
from nestedcc.reading.formats.text_bytes import BLOCK_BYTES
from nestedcc.reading.inference.guesses import Guess, WrongGuess, guess_types
from nestedcc.reading.inference.text_types import infer_type
from nestedcc.reading.names import respellings
from nestedcc.reading.options import FileOptions, warn_if_misread
from nestedcc.reading.sources import FILE_COLUMN, Part, Source, StoredLabel
from nestedcc.reading.uses import COMPUTED, Use, Uses
from nestedcc.reading.values import as_text

if TYPE_CHECKING:
    from nestedcc.reading.formats.delimited import DelimitedFile

_KEYS = {"text": ("encoding", "separator", "decimal"), "workbook": ("sheet", "decimal")}
# Each wrong guess costs another read of the table.
_MAX_WRONG_GUESSES = 2
# Each read of delimited text is a pass over all of its bytes, however few columns it keeps.
_COLUMNS_AT_ONCE, _MAX_TEXT_PASSES = 200, 5


class _File(Protocol):
    """The interface of the reader of one file."""

    names: list[str]

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame: ...

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]: ...

    def stated_rows(self) -> int | None:
        """Return the number of rows that the file says it has, or None if it does not say."""


class Files(Source):
    """A table that is stored in one or more files of the same format."""

    def __init__(self, path: str, base: Path, options: FileOptions) -> None:
        with read_errors(path):
            self.files = find_files(path, base)
            self._options, kind = options, format_of(self.files[0])
            self._delta = self._keep_live_files(locate(path, base), kind)
        self.is_text, self.lacks_integers = kind in _KEYS, kind in ("statistical", "r")
        self.keys = ("encoding", "table") if kind == "r" else _KEYS.get(kind, ())
        self._partitions = self._partition_values()
        self._delimited: dict[Path, DelimitedFile] = {}
        self._readers = {file: self._open(file) for file in self.files}
        self.separators = {reader.separator for reader in self._delimited.values()} or {None}
        # For each file, the table's column names mapped to that file's spelling of them.
        self._spellings: dict[Path, dict[str, str]] = {}
        all_names = dict.fromkeys(self._delta.names if self._delta else ())
        for file, reader in self._readers.items():
            renames = respellings(reader.names, all_names)
            self._spellings[file] = {renames.get(name, name): name for name in reader.names}
            all_names |= dict.fromkeys(self._spellings[file])
        self.names = self._delta.names if self._delta else list(dict.fromkeys([*all_names, *self._partitions.columns]))

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        """Read the files whole. If a guessed type is wrong, read again with fewer guesses, and then with none."""
        codes = [name for name, use in uses.items() if use & (Use.ID | Use.CODE | Use.TEXT) and not use & COMPUTED]
        guess = self._guess_types(names, uses)
        for attempt in range(_MAX_WRONG_GUESSES):
            try:
                return [self._read_group(group, names, codes, guess) for group in self._groups()]
            except WrongGuess as error:
                guess = guess.without(error.names) if attempt == 0 else Guess()
        return [self._read_group(group, names, codes, Guess()) for group in self._groups()]

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[Part]:
        for group in self._groups():
            if len(group) > 1:
                yield self._read_group(group, names, codes, Guess())
                continue
            file = self.files[group.start]
            reader, stored, count = self._readers[file], self._stored_names(file, names), 0
            with read_errors(file):
                for rows in reader.batches(list(stored.values()), [stored[name] for name in codes if name in stored]):
                    count += rows.height
                    yield self._make_part(group, rows, [rows.height], names)
                check_row_count(file, count, reader.stated_rows())

    def count_rows(self) -> int:
        with read_errors(self.files[0]):
            counts = [reader.stated_rows() for reader in self._readers.values()]
        return super().count_rows() if None in counts else sum(filter(None, counts))

    def columns_at_once(self) -> int:
        if self._delimited:
            return max(_COLUMNS_AT_ONCE, math.ceil(len(self.names) / _MAX_TEXT_PASSES))
        return _COLUMNS_AT_ONCE if format_of(self.files[0]) in ("parquet", "arrow") else len(self.names)

    def sections(self) -> Sequence[Source]:
        """Split Parquet files into sections that are small enough to send to another machine.

        Files of other formats form a single section.
        """
        if not (parquet := self._parquet_files()):
            return [self]
        sources = []
        for k, (file, reader) in enumerate(zip(self.files, parquet, strict=True)):
            with read_errors(file):
                sections = reader.sections()
            for section in sections:
                sources.append(source := copy(self))
                source.files, source._readers = [file], {file: section}
                source._spellings = {file: self._spellings[file]}
                source._partitions, source._options = self._partitions.slice(k, 1), FileOptions()
                source._delta = self._delta and replace(self._delta, files=[], partitions=pl.DataFrame())
        return sources

    def labels(self) -> dict[str, StoredLabel]:
        reader, spellings = self._readers[self.files[0]], self._spellings[self.files[0]]
        stored = reader.labels() if hasattr(reader, "labels") else {}
        return {name: stored[spelling] for name, spelling in spellings.items() if spelling in stored}

    def notes(self) -> list[dict[str, Any]]:
        if self._delta:
            return [{"name": self._delta.folder.name, "delta_version": self._delta.version}]
        return [{"name": path.name, **file.notes} for path, file in self._readers.items() if hasattr(file, "notes")]

    def _keep_live_files(self, target: Path, kind: Format) -> DeltaTable | None:
        """Leave out of `files` those that are not part of the table, and return their Delta table if they have one.

        A file that the user names by itself is read as it is.
        """
        if target.is_file():
            return None
        if kind != "parquet" or (delta := find_delta_table(self.files)) is None:
            check_committed(target, self.files)
            return None
        live = set(delta.files)
        if len(files := [file for file in self.files if real_path(file) in live]) < len(self.files):
            warn_if_misread("misread.delta", self._options.version, delta.folder)
        if not files:
            raise InputError(f"{target} has no live file of the Delta table {delta.folder}. Name the table's folder.")
        self.files = files
        return delta

    def _partition_values(self) -> pl.DataFrame:
        """Build one row for each file, with the values of the partition columns."""
        if self._delta and self._options.version >= 3:
            rows = {file: k for k, file in enumerate(self._delta.files)}
            partitions = self._delta.partitions
            return partitions[[rows[real_path(file)] for file in self.files]] if partitions.width else partitions
        text = _folder_values(self.files)
        return text if self.is_text else pl.DataFrame(list(map(_partition_typed, text)))

    def _parquet_files(self) -> list[ParquetFile]:
        return [reader for reader in self._readers.values() if isinstance(reader, ParquetFile)]

    def _open(self, file: Path) -> _File:
        """Open one file, importing the library for its format only when it is needed."""
        with read_errors(file):
            match format_of(file):
                case "parquet":
                    return ParquetFile(file, self._options)
                case "arrow":
                    return ArrowFile(file)
                case "statistical":
                    from nestedcc.reading.formats.statistical import StatisticalFile

                    statistical = StatisticalFile(file, self._options)
                    self.keys = ("encoding",) if statistical.lacks_encoding else self.keys
                    self.labelled = statistical.labelled
                    return statistical
                case "r":
                    from nestedcc.reading.formats.r_data import RFile

                    saved = RFile(file, self._options)
                    self.labelled = saved.labelled
                    return saved
                case "workbook":
                    from nestedcc.reading.formats.workbooks import Sheet

                    return Sheet(file, self._options)
                case "text":
                    from nestedcc.reading.formats.delimited import DelimitedFile

                    self._delimited[file] = DelimitedFile(file, self._options)
                    return self._delimited[file]

    def _guess_types(self, names: Sequence[str], uses: Uses) -> Guess:
        """Guess types from the first rows of delimited text, for the columns that every file spells the same way."""
        shared = [name for name in names if all(spelling.get(name) == name for spelling in self._spellings.values())]
        if not self._delimited or not shared:
            return Guess()
        with read_errors(self.files[0]):
            head = self._delimited[self.files[0]].head(shared)
        return guess_types(head, uses, self._options, self.separators)

    def _groups(self) -> Iterator[range]:
        """Yield the positions of the files to read at once: one file, or adjacent small text files that are alike."""
        start, size, shape = 0, 0, None
        for k, file in enumerate(self.files):
            text = self._delimited.get(file)
            # The name goes into a column, and so it must be valid Unicode.
            more = text.small_size if text and str(file).isprintable() else None
            previous, shape = shape, (text.separator, text.names, self._spellings[file]) if text and more else None
            size += more or 0
            if k and (shape is None or shape != previous or size > BLOCK_BYTES):
                yield range(start, k)
                start, size = k, more or 0
        yield range(start, len(self.files))

    def _read_group(self, group: range, names: Sequence[str], codes: Collection[str], guess: Guess) -> Part:
        """Read these columns from one of `_groups`."""
        stored = self._stored_names(file := self.files[group.start], names)
        if len(group) > 1:
            from nestedcc.reading.formats.delimited import read_together

            readers = [self._delimited[self.files[k]] for k in group]
            with read_errors(file):
                return self._make_part(group, *read_together(readers, list(stored.values()), guess), names)
        with read_errors(file):
            if guess.types:
                rows = self._delimited[file].read_typed(list(stored.values()), guess)
            else:
                stored_codes = [stored[name] for name in codes if name in stored]
                rows = self._readers[file].read(list(stored.values()), stored_codes)
            check_row_count(file, rows.height, self._readers[file].stated_rows())
        return self._make_part(group, rows, [rows.height], names)

    def _stored_names(self, file: Path, names: Sequence[str]) -> dict[str, str]:
        """Map the columns to read from this file to their names in it.

        There is always at least one, so that the number of rows is known.
        """
        stored = self._spellings[file]
        for name in names:
            if name not in stored and name not in self._partitions.columns and not self._delta:
                cause = f"{file} lacks the column {name!r}, which other files of the table have."
                raise InputError(f"{cause} Add it, or narrow the path to the files that belong together.")
        return {name: stored[name] for name in [name for name in names if name in stored] or list(stored)[:1]}

    def _make_part(self, group: range, rows: pl.DataFrame, heights: Sequence[int], names: Sequence[str]) -> Part:
        """Give the rows of some files the table's column names, and add the partition columns.

        `heights` has the number of rows from each file of the group.
        """
        stored, origins = self._spellings[self.files[group.start]], [str(self.files[k]) for k in group]

        def for_each_row(values: pl.Series) -> pl.Series:
            if len(group) == 1:
                return values.new_from_index(0, rows.height)
            return values.gather(np.repeat(np.arange(len(group)), heights))

        def column(name: str) -> pl.Series:
            if name in stored:
                return rows[stored[name]].alias(name)
            if name not in self._partitions.columns:
                # The column was added to the Delta table after this file was written.
                return pl.repeat(None, rows.height, eager=True).alias(name)
            return for_each_row(self._partitions[name].slice(group.start, len(group)))

        files = [for_each_row(pl.Series(FILE_COLUMN, origins, pl.Enum(origins)))] if len(group) > 1 else []
        return Part(origins[0], pl.DataFrame([*map(column, names), *files]))


def _partition_typed(text: pl.Series) -> pl.Series:
    """Infer the type of a partition column. It stays text if digits would be lost, as icd=250.10 is not icd=250.1."""
    values = infer_type(text)
    return text if values.dtype.is_float() and (as_text(values) != text.str.strip_suffix(".0")).any() else values


def _folder_values(files: Sequence[Path]) -> pl.DataFrame:
    """Build one row for each file, with the values from Hive-style partition folders such as region=3."""
    rows = [dict(part.split("=", 1) for part in file.parent.parts if "=" in part) for file in files]
    shared = [name for name in rows[0] if all(name in row for row in rows)]
    frame = pl.DataFrame({name: [unquote(row[name]) for row in rows] for name in shared})
    return frame.select(pl.all().replace("__HIVE_DEFAULT_PARTITION__", None))
