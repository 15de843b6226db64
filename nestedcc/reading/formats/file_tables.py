"""A table in one file or several of one format, perhaps in folders that give it further columns."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol
from urllib.parse import unquote

import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.reading.failures import reading
from nestedcc.reading.formats.columnar import ArrowFile, ParquetFile
from nestedcc.reading.formats.files import find_files, format_of
from nestedcc.reading.inference.guesses import Guess, WrongGuess, guess_types
from nestedcc.reading.inference.text_types import typed
from nestedcc.reading.names import respellings
from nestedcc.reading.options import FileOptions
from nestedcc.reading.sources import Part, Source
from nestedcc.reading.uses import COMPUTED, Use, Uses
from nestedcc.reading.values import as_text

if TYPE_CHECKING:
    from nestedcc.reading.formats.delimited import DelimitedFile

_KEYS = {"text": ("encoding", "separator", "decimal"), "workbook": ("sheet", "decimal")}
# Each costs a reading of the table.
_MOST_WRONG_GUESSES = 2


class _File(Protocol):
    names: list[str]

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame: ...

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]: ...


class Files(Source):
    def __init__(self, path: str, base: Path, options: FileOptions) -> None:
        with reading(path):
            self.files = find_files(path, base)
        self._options, kind = options, format_of(self.files[0])
        self.is_text, self.lacks_integers, self.keys = kind in _KEYS, kind == "statistical", _KEYS.get(kind, ())
        text = _partition_values(self.files)
        self._partitions = text if self.is_text else pl.DataFrame(list(map(_partition_typed, text)))
        self._delimited: dict[Path, DelimitedFile] = {}
        self._opened = {file: self._open(file) for file in self.files}
        self.separators = {opened.separator for opened in self._delimited.values()} or {None}
        # For each file, its own spelling of each of the table's names.
        self._spellings: dict[Path, dict[str, str]] = {}
        known: dict[str, None] = {}
        for file, opened in self._opened.items():
            usual = respellings(opened.names, known)
            self._spellings[file] = {usual.get(name, name): name for name in opened.names}
            known |= dict.fromkeys(self._spellings[file])
        self.names = list(dict.fromkeys([*known, *self._partitions.columns]))

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        codes = [name for name, use in uses.items() if use & (Use.ID | Use.CODE | Use.TEXT) and not use & COMPUTED]
        guess = self._guess(names, uses)
        for attempt in range(_MOST_WRONG_GUESSES):
            try:
                return [self._whole(file, names, codes, guess) for file in self.files]
            except WrongGuess as error:
                guess = guess.without(error.names) if attempt == 0 else Guess()
        return [self._whole(file, names, codes, Guess()) for file in self.files]

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[Part]:
        for file, opened in self._opened.items():
            own = self._stored_in(file, names)
            with reading(file):
                for rows in opened.batches(list(own.values()), [own[name] for name in codes if name in own]):
                    yield self._part(file, rows, own, names)

    def count_rows(self) -> int:
        if not (parquet := self._parquet()):
            return super().count_rows()
        with reading(self.files[0]):
            return sum(own.count_rows() for own in parquet)

    def sections(self) -> Sequence[Source]:
        """Those of Parquet are small enough to send to another machine."""
        if not (parquet := self._parquet()):
            return [self]
        found = []
        for k, (file, opened) in enumerate(zip(self.files, parquet, strict=True)):
            with reading(file):
                sections = opened.sections()
            for section in sections:
                found.append(own := copy(self))
                own.files, own._opened, own._spellings = [file], {file: section}, {file: self._spellings[file]}
                own._partitions, own._options = self._partitions.slice(k, 1), FileOptions()
        return found

    def notes(self) -> list[dict[str, Any]]:
        return [{"name": file.name, **own.notes} for file, own in self._opened.items() if hasattr(own, "notes")]

    def _parquet(self) -> list[ParquetFile]:
        return [own for own in self._opened.values() if isinstance(own, ParquetFile)]

    def _open(self, file: Path) -> _File:
        """A format's library is loaded only if it is needed."""
        with reading(file):
            match format_of(file):
                case "parquet":
                    return ParquetFile(file)
                case "arrow":
                    return ArrowFile(file)
                case "statistical":
                    from nestedcc.reading.formats.statistical import StatisticalFile

                    statistical = StatisticalFile(file, self._options)
                    self.keys = ("encoding",) if statistical.lacks_encoding else self.keys
                    self.labelled = statistical.labelled
                    return statistical
                case "workbook":
                    from nestedcc.reading.formats.workbooks import Sheet

                    return Sheet(file, self._options)
                case "text":
                    from nestedcc.reading.formats.delimited import DelimitedFile

                    self._delimited[file] = DelimitedFile(file, self._options)
                    return self._delimited[file]

    def _guess(self, names: Sequence[str], uses: Uses) -> Guess:
        spellings = self._spellings.values()
        everywhere = [name for name in names if all(own.get(name) == name for own in spellings)]
        if not self._delimited or not everywhere:
            return Guess()
        with reading(self.files[0]):
            head = self._delimited[self.files[0]].head(everywhere)
        return guess_types(head, uses, self._options, self.separators)

    def _whole(self, file: Path, names: Sequence[str], codes: Collection[str], guess: Guess) -> Part:
        own = self._stored_in(file, names)
        with reading(file):
            if guess.types:
                rows = self._delimited[file].read_typed(list(own.values()), guess)
            else:
                rows = self._opened[file].read(list(own.values()), [own[name] for name in codes if name in own])
        return self._part(file, rows, own, names)

    def _stored_in(self, file: Path, names: Sequence[str]) -> dict[str, str]:
        """The columns to read from the file itself, with their names there: at least one, for the number of rows."""
        own = self._spellings[file]
        for name in names:
            if name not in own and name not in self._partitions.columns:
                raise InputError(
                    f"{file} lacks the column {name!r}, which other files of the table have. "
                    "Add it, or narrow the path to the files that belong together."
                )
        return {name: own[name] for name in [name for name in names if name in own] or list(own)[:1]}

    def _part(self, file: Path, rows: pl.DataFrame, own: Mapping[str, str], names: Sequence[str]) -> Part:
        def column(name: str) -> pl.Series:
            if name in own:
                return rows[own[name]].alias(name)
            return self._partitions[name].new_from_index(self.files.index(file), rows.height)

        return Part(str(file), pl.DataFrame([column(name) for name in names]))


def _partition_typed(text: pl.Series) -> pl.Series:
    """A folder icd=250.10 is not one of icd=250.1."""
    values = typed(text)
    return text if values.dtype.is_float() and (as_text(values) != text.str.strip_suffix(".0")).any() else values


def _partition_values(files: Sequence[Path]) -> pl.DataFrame:
    """A row for each file, with the values that folders such as region=3 give it."""
    rows = [dict(part.split("=", 1) for part in file.parent.parts if "=" in part) for file in files]
    shared = [name for name in rows[0] if all(name in row for row in rows)]
    frame = pl.DataFrame({name: [unquote(row[name]) for row in rows] for name in shared})
    return frame.select(pl.all().replace("__HIVE_DEFAULT_PARTITION__", None))
