"""A table in files, in a database or in memory. Only the wanted columns are loaded, each typed from all its values."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Protocol

import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, suggest
from nestedcc.core.threads import in_parallel
from nestedcc.reading.failures import reading
from nestedcc.reading.formats.file_tables import Files
from nestedcc.reading.formats.files import find_database
from nestedcc.reading.formats.frames import open_frame
from nestedcc.reading.inference.conversions import Conversion, Rules
from nestedcc.reading.inference.date_rules import DateReading
from nestedcc.reading.inference.number_rules import LocaleHints, NumberReading, marks_in
from nestedcc.reading.inference.profiles import ColumnProfile, combined
from nestedcc.reading.inference.text_types import typed_labels
from nestedcc.reading.joining import joined
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.names import folded, respellings
from nestedcc.reading.options import FileOptions
from nestedcc.reading.sources import Part, Source
from nestedcc.reading.uses import Use, Uses
from nestedcc.reading.values import blanked, composed, tidy


class Columns(Protocol):
    """A table, or several that are linked as one."""

    names: list[str]
    in_digits: bool

    def read(self, names: Sequence[str], uses: Uses) -> pl.DataFrame: ...

    def as_times(self, column: pl.Series, use: Use = Use.TIME) -> pl.Series: ...


@dataclass(frozen=True)
class FileWithOptions:
    """A path, with what the command line says about its files."""

    path: Path
    options: FileOptions


def open_table(source: Any, expected: Iterable[str] = (), in_digits: bool = False) -> "Table":
    """`source` is a path, or a polars, pandas or Arrow frame. The table has the `expected` names in their spelling."""
    source, options = (source.path, source.options) if isinstance(source, FileWithOptions) else (source, FileOptions())
    options = replace(options, expected=tuple(expected), in_digits=in_digits)
    if isinstance(source, str | PathLike):
        table = open_stored(fspath(source), None, Path(), options)
    else:
        table = Table(open_frame(source), options, "the frame")
    table.respell(options.expected)
    return table


def open_stored(path: str, table: str | None, base: Path, options: FileOptions, likely: str | None = None) -> "Table":
    """Without `table`, a database gives its only table, or else the one called `likely`."""
    if options.home in options.sources:
        return Table(options.sources[options.home], options, path)
    with reading(path):
        database = find_database(path, base)
    if database is not None:
        from nestedcc.reading.formats.databases import open_database

        return Table(open_database(database, table, likely), options, path)
    files = Files(path, base, options)
    if table is not None:
        mend = "For a workbook, write sheet." if "sheet" in files.keys else "Remove it."
        raise InputError(f"table = {table!r} chooses within a DuckDB or SQLite file, and {path} is neither. {mend}")
    return Table(files, options, path)


class Table:
    """Whoever links it sets `id`, its column of ids, and `tally`, what became of its rows."""

    def __init__(self, source: Source, options: FileOptions, origin: str) -> None:
        self.source, self._options, self._origin = source, options, origin
        self.files, self.is_text, self.in_digits = source.files, source.is_text, options.in_digits
        self.home, self.is_part, self.id = options.home, source.is_part, ""
        self.tally: Any = None
        self._stored = {name: name for name in source.names}
        self.names = list(source.names)
        self.conversions: dict[str, DateReading | NumberReading] = {}
        # Those columns of a frame that were read as dates.
        self.as_given: list[pl.Series] = []
        habits = LocaleHints(source.separators, cache(self._marks))
        self.rules = Rules(options, habits, source.is_text, source.lacks_integers)
        self._check_keys()

    def respell(self, wanted: Iterable[str]) -> None:
        """Give a column that is wanted in another case of letters that name."""
        spellings = respellings(self.names, wanted)
        self._stored = {spellings.get(name, name): stored for name, stored in self._stored.items()}
        self.names = list(self._stored)

    def stored(self, name: str) -> str:
        return self._stored.get(name, name)

    def read(self, names: Sequence[str], uses: Uses) -> pl.DataFrame:
        """These columns, rows in their given order."""
        uses = {name: uses.get(name, Use.NONE) for name in names}
        stored_uses = {self._stored[name]: use for name, use in uses.items()}
        parts = [self._renamed(part, names) for part in self.source.parts(list(stored_uses), stored_uses)]

        def examine(name: str) -> tuple[pl.Series, ColumnProfile]:
            pieces = [(origin, self._blanked(tidy(rows[name]), uses[name])) for origin, rows in parts]
            found = combined(self.rules.survey(piece, origin, uses[name]) for origin, piece in pieces)
            return joined(pieces, Use.ID in uses[name]), found

        examined = dict(zip(uses, in_parallel(examine, list(uses)), strict=True))
        conversions = self.settle({name: found for name, (_, found) in examined.items()}, uses)

        def convert(name: str) -> pl.Series:
            column = examined[name][0]
            if Use.ID not in uses[name]:
                return self.converted(column, conversions[name])
            return tidy(typed_labels(column)) if self.is_text and column.dtype == pl.String else column

        frame = pl.DataFrame(in_parallel(convert, list(uses)))
        if not self.files:
            self.as_given = [examined[name][0] for name in uses if isinstance(conversions[name], DateReading)]
        for column in frame if self.is_text else ():
            if column.dtype == pl.String and Use.TEXT not in uses[column.name]:
                self._question_missing_words(column, uses[column.name])
        for name, use in uses.items():
            if Use.TERM in use and Use.CODE not in use and self._stored[name] in self.source.labelled:
                _question_labelled(frame[name])
        return frame

    def batches(self, names: Sequence[str], uses: Uses) -> Iterator[Part]:
        """These columns a part at a time, as stored: all text, if `is_text`. Those used as codes have few values."""
        codes = [self._stored[name] for name in names if Use.CODE in uses.get(name, Use.NONE)]
        for part in self.source.batches([self._stored[name] for name in names], codes):
            origin, rows = self._renamed(part, names)
            yield Part(origin, pl.DataFrame([self._blanked(own, uses.get(own.name, Use.NONE)) for own in rows]))

    def settle(self, surveys: Mapping[str, ColumnProfile], uses: Uses) -> dict[str, Conversion]:
        conversions = self.rules.settle(surveys, uses)
        for name, conversion in conversions.items():
            self.record(name, conversion)
        return conversions

    def record(self, name: str, conversion: Conversion | None) -> None:
        if isinstance(conversion, DateReading | NumberReading):
            self.conversions[name] = conversion

    def converted(self, column: pl.Series, conversion: Conversion) -> pl.Series:
        result = composed(tidy(conversion(column)))
        # -99 also stands for -99.0, and 1900-01-01 for that day in any form.
        return result if result.dtype == column.dtype else self._blanked(result, Use.NONE)

    def retyped(self, column: pl.Series, use: Use) -> pl.Series:
        """Some rows of a column that has been read, typed as if there were no others."""
        found = self.rules.survey(column, self._origin, use)
        return self.converted(column, self.settle({column.name: found}, {column.name: use})[column.name])

    def as_times(self, column: pl.Series, use: Use = Use.TIME) -> pl.Series:
        """A column, read or computed, that is to hold times: its dates as dates, if they are not in ISO's form."""
        if not (column.dtype == pl.String or column.dtype.is_numeric()):
            return column
        conversion = self.rules.times(column.name, self.rules.survey(column, self._origin, use), use)
        if conversion is not None:
            self.record(column.name, conversion)
            column = self.converted(column, conversion)
        if Use.TIME in use:
            self.rules.question_digits(column, self._origin)
        return column

    def notes(self) -> dict[str, Any]:
        """How the files were cut and the columns converted, as far as that was a choice."""
        spellings = {name: stored for name, stored in self._stored.items() if name != stored}
        found = {
            "files": list(self.source.notes()),
            "headings": spellings,
            "columns": {name: str(self.conversions[name]) for name in sorted(self.conversions)},
        }
        return {key: value for key, value in found.items() if value}

    def _marks(self) -> set[str]:
        if self.is_part:
            raise InputError(
                f"{self._origin} has numbers such as 1,234 or 1.234, and a shard has too little of it to tell their "
                f"decimal mark. Add {self._options.setting('decimal', '.', ',')}."
            )
        return marks_in(rows for _, rows in self.source.batches(self.source.names))

    def _renamed(self, part: Part, names: Sequence[str]) -> Part:
        return Part(part.origin, pl.DataFrame([part.rows[self._stored[name]].alias(name) for name in names]))

    def _blanked(self, column: pl.Series, use: Use) -> pl.Series:
        return blanked(column, self._options.missing_in(column.name, Use.ID in use))

    def _check_keys(self) -> None:
        for key in ("encoding", "separator", "decimal", "sheet"):
            if getattr(self._options, key) is not None and key not in self.source.keys:
                raise InputError(f"{key} has no use with {self._origin}, whose format settles that. Remove it.")
        known: Collection[str] = set(map(folded, self.names))
        for key in ("date_format", "missing"):
            setting = getattr(self._options, key)
            for name in setting if isinstance(setting, Mapping) else ():
                if folded(name) not in known:
                    mend = suggest(name, self.names, "columns")
                    raise InputError(f"{key} names the column {name!r}, which {self._origin} lacks. {mend}")

    def _question_missing_words(self, column: pl.Series, use: Use) -> None:
        """R writes an empty text as NA, and databases as NULL. But NA is also Namibia, and sodium."""
        words = [word for word in MISSING_WORDS if word != "None"] if use else ["NA", "NULL"]
        for word, found in sorted(column.filter(column.is_in(words)).alias("word").value_counts().rows()):
            hint = f"If it means a missing value, add {self._options.setting('missing', word, column=column.name)}."
            warn("missing_word_as_value", hint, column=column.name, word=word, rows=found)


def _question_labelled(column: pl.Series) -> None:
    if column.dtype.is_numeric() and column.drop_nulls().n_unique() > 2:
        hint = f"If its numbers are codes, write factor({column.name}). If one means unknown, name it as missing."
        warn("value_labels", hint, column=column.name)
