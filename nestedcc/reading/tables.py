"""Read a table from files, a database or memory.

Only the requested columns are loaded. The type of each is inferred from all of its values.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Protocol, TypeVar

import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, suggest
from nestedcc.core.reuse import has_cache, reused
from nestedcc.core.threads import in_parallel, map_stream
from nestedcc.reading.concatenation import concat_pieces
from nestedcc.reading.failures import read_errors
from nestedcc.reading.formats.file_tables import Files
from nestedcc.reading.formats.files import find_database
from nestedcc.reading.formats.frames import open_frame
from nestedcc.reading.inference.conversions import Conversion, ConversionRules
from nestedcc.reading.inference.date_rules import DateReading
from nestedcc.reading.inference.number_rules import LocaleHints, NumberReading, decimal_marks_in
from nestedcc.reading.inference.profiles import ColumnProfile, merge_profiles
from nestedcc.reading.inference.text_types import typed_ids
from nestedcc.reading.inference.time_warnings import warn_about_times, warn_if_utc
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.names import fold_case, respellings
from nestedcc.reading.options import FileOptions
from nestedcc.reading.sources import FILE_COLUMN, Part, Source
from nestedcc.reading.uses import Use, Uses, needs_local_dates
from nestedcc.reading.values import is_dated, mask_missing, normalize, to_nfc

Value = TypeVar("Value")


class Columns(Protocol):
    """The interface of a table, or of several tables that are linked as one."""

    names: list[str]
    in_digits: bool

    def read(self, names: Sequence[str], uses: Uses) -> pl.DataFrame: ...

    def as_times(self, column: pl.Series, use: Use = Use.TIME) -> pl.Series: ...


@dataclass(frozen=True)
class FileWithOptions:
    """A path, with the file options that were given on the command line."""

    path: Path
    options: FileOptions


def open_table(source: Any, expected: Iterable[str] = (), in_digits: bool = False) -> "Table":
    """Open a path, or a polars, pandas or Arrow frame, as a table.

    Columns that match the `expected` names apart from case are given the expected spelling.
    """
    source, options = (source.path, source.options) if isinstance(source, FileWithOptions) else (source, FileOptions())
    options = replace(options, expected=tuple(expected), in_digits=in_digits)
    if isinstance(source, str | PathLike):
        table = open_stored(fspath(source), options.table, Path(), options)
    else:
        table = Table(open_frame(source), options, "the frame")
    table.match_names(options.expected)
    return table


def open_stored(path: str, table: str | None, base: Path, options: FileOptions, likely: str | None = None) -> "Table":
    """Open a table that is stored in files or in a database.

    Args:
        path: A file, a folder or a glob.
        table: The table within a database or an R file. The default is the only one, or else the one named `likely`.
        base: The folder from which a relative path starts.
        options: The options for reading the files.
        likely: The default name of that table.
    """
    if options.home in options.sources:
        return Table(options.sources[options.home], options, path)
    with read_errors(path):
        database = find_database(path, base)
    if database is not None:
        from nestedcc.reading.formats.databases import open_database

        return Table(open_database(database, table, likely), replace(options, table=table), path)
    files = Files(path, base, replace(options, table=table, likely_table=likely))
    if table is not None and "table" not in files.keys:
        hint = "For a workbook, use sheet instead." if "sheet" in files.keys else "Remove it."
        raise InputError(f"table = {table!r} applies only to a database or an R file, and {path} is neither. {hint}")
    return Table(files, options, path)


class Table:
    """A source of rows, with the rules that convert its columns to their types.

    Attributes:
        id: The name of the id column. The code that links the table to the cohort sets it.
        tally: The counts of what happened to the rows. The code that links the table sets it too.
        conversions: How each column of non-ISO dates or locally formatted numbers was parsed.
        as_given: The original values of those columns of a frame that were parsed as dates.
    """

    def __init__(self, source: Source, options: FileOptions, origin: str) -> None:
        options = replace(options, columns=set(map(fold_case, source.names)))
        self.source, self._options, self._origin = source, options, origin
        self.files, self.is_text, self.in_digits = source.files, source.is_text, options.in_digits
        self.home, self.is_shard, self.id = options.home, source.is_shard, ""
        self.tally: Any = None
        self._stored = {name: name for name in source.names}
        self.names = list(source.names)
        self.conversions: dict[str, DateReading | NumberReading] = {}
        self.as_given: list[pl.Series] = []
        locale = LocaleHints(source.separators, cache(self._decimal_marks))
        self.rules = ConversionRules(options, locale, source.is_text, source.lacks_integers)
        self._check_keys()

    def match_names(self, wanted: Iterable[str]) -> None:
        """Rename the columns that differ from a wanted name only in case to that name."""
        spellings = respellings(self.names, wanted)
        self._stored = {spellings.get(name, name): stored for name, stored in self._stored.items()}
        self.names = list(self._stored)

    def stored(self, name: str) -> str:
        """Return the name that this column has in the source."""
        return self._stored.get(name, name)

    def read(self, names: Sequence[str], uses: Uses) -> pl.DataFrame:
        """Read these columns and convert them to their types, keeping the order of the rows."""
        own_uses = {name: uses.get(name, Use.NONE) for name in names}
        columns = self.read_once(frozenset(own_uses.items()), lambda: self._read(own_uses)).to_dict()
        return pl.DataFrame([columns[name] for name in own_uses])

    @property
    def signature(self) -> Hashable:
        """Two tables with the same signature are the same files, and are read in the same way."""
        options = replace(self._options, expected=(), columns=(), sources={}, preloaded={})
        return self._origin, repr(options), *self._stored.items()

    def read_once(self, key: Hashable, read: Callable[[], Value], is_needed_again: bool = False) -> Value:
        """Call `read`, or reuse what it gave for a table with the same signature, with what `notes` describes."""
        if not has_cache():
            return read()
        value, self.source, conversions = reused(
            ("read", self.signature, key), lambda: (read(), self.source, dict(self.conversions)), is_needed_again
        )
        self.conversions |= conversions
        return value

    def _read(self, uses: Uses) -> pl.DataFrame:
        stored_uses = {self._stored[name]: use for name, use in uses.items()}
        parts = self.source.parts(self._to_request(uses), stored_uses)
        files = [part.files() for part in parts]

        def load(name: str) -> tuple[pl.Series, ColumnProfile]:
            use = uses[name]
            pieces = [(origin, self._mask_missing(normalize(self._column(rows, name)), use)) for origin, rows in parts]
            profiles = (self.rules.profile_files(piece, files[k], use) for k, (_, piece) in enumerate(pieces))
            profile = merge_profiles(profiles)
            return concat_pieces(pieces, Use.ID in use), profile

        loaded = dict(zip(uses, in_parallel(load, list(uses)), strict=True))
        conversions = self.choose_conversions({name: profile for name, (_, profile) in loaded.items()}, uses)

        def convert(name: str) -> pl.Series:
            column = loaded[name][0]
            if Use.ID not in uses[name]:
                return self.converted(column, conversions[name])
            return normalize(typed_ids(column)) if self.is_text and column.dtype == pl.String else column

        frame = pl.DataFrame(in_parallel(convert, list(uses)))
        if not self.files:
            self.as_given = [loaded[name][0] for name in uses if isinstance(conversions[name], DateReading)]
        for column in frame if self.is_text else ():
            if column.dtype == pl.String and Use.TEXT not in uses[column.name]:
                self._warn_if_missing_words(column, uses[column.name])
        for name, use in uses.items():
            if Use.TERM in use and Use.CODE not in use and self._stored[name] in self.source.labelled:
                _warn_if_labelled(frame[name])
            if needs_local_dates(use):
                warn_if_utc(frame[name])
        return frame

    def batches(self, names: Sequence[str], uses: Uses) -> Iterator[Part]:
        """Yield these columns in batches, as they are stored, which is all text if `is_text`.

        Columns that are used as codes are assumed to have few distinct values.
        """
        return (self._masked(part, names, uses) for part in self._stored_batches(names, uses))

    def profile(self, uses: Uses) -> dict[str, ColumnProfile]:
        """Profile these columns in one pass over the table's batches."""

        def profile_part(part: Part) -> list[ColumnProfile]:
            files, rows = part.files(), self._masked(part, list(uses), uses).rows
            return [self.rules.profile_files(normalize(column), files, uses[column.name]) for column in rows]

        batches = list(map_stream(profile_part, self._stored_batches(list(uses), uses)))
        return {name: merge_profiles(profiles[k] for profiles in batches) for k, name in enumerate(uses)}

    def choose_conversions(self, profiles: Mapping[str, ColumnProfile], uses: Uses) -> dict[str, Conversion]:
        """Choose the conversion of each profiled column, and record it."""
        conversions = self.rules.choose_conversions(profiles, uses)
        for name, conversion in conversions.items():
            self.record(name, conversion)
        return conversions

    def record(self, name: str, conversion: Conversion | None) -> None:
        """Keep a conversion for the manifest, if it parses dates or locally formatted numbers."""
        if isinstance(conversion, DateReading | NumberReading):
            self.conversions[name] = conversion

    def converted(self, column: pl.Series, conversion: Conversion) -> pl.Series:
        """Apply a conversion to a column, and normalise the result."""
        result = to_nfc(normalize(conversion(column)))
        # Mask again after a change of type: -99 also matches -99.0, and 1900-01-01 matches that day in any format.
        return result if result.dtype == column.dtype else self._mask_missing(result, Use.NONE)

    def retyped(self, column: pl.Series, use: Use) -> pl.Series:
        """Infer the type of some rows of a column that has been read, as if there were no other rows."""
        profile = self.rules.profile_column(column, self._origin, use)
        return self.converted(column, self.choose_conversions({column.name: profile}, {column.name: use})[column.name])

    def as_times(self, column: pl.Series, use: Use = Use.TIME) -> pl.Series:
        """Parse any non-ISO dates in a column that must hold times. The column may be read or computed."""
        if column.dtype == pl.String or column.dtype.is_numeric():
            profile = self.rules.profile_column(column, self._origin, use)
            if (conversion := self.rules.times(column.name, profile, use)) is not None:
                self.record(column.name, conversion)
                column = self.converted(column, conversion)
            if Use.TIME in use:
                self.rules.warn_if_digit_dates(column, self._origin)
        if Use.TIME in use or is_dated(column):
            warn_about_times(column, self._options)
        return column

    def notes(self) -> dict[str, Any]:
        """Describe the choices that were made in splitting the files and converting the columns."""
        spellings = {name: stored for name, stored in self._stored.items() if name != stored}
        columns = {name: str(self.conversions[name]) for name in sorted(self.conversions)}
        notes = {"files": list(self.source.notes()), "headings": spellings, "columns": columns}
        return {key: value for key, value in notes.items() if value}

    def _decimal_marks(self) -> set[str]:
        """Find the decimal marks that the table's columns clearly use. This reads the whole table."""
        if self.is_shard:
            cause = f"{self._origin} has numbers such as 1,234 or 1.234, whose decimal mark one shard cannot decide."
            raise InputError(f"{cause} Add {self._options.setting('decimal', '.', ',')}.")
        batches = self.source.batches(self.source.names)
        return decimal_marks_in(rows.drop(FILE_COLUMN, strict=False) for _, rows in batches)

    def _to_request(self, names: Iterable[str]) -> list[str]:
        """List the stored names of these columns. A shard gives the rows' files only if it is asked for them."""
        return [*(self._stored[name] for name in names), *[FILE_COLUMN] * self.is_shard]

    def _stored_batches(self, names: Sequence[str], uses: Uses) -> Iterator[Part]:
        codes = [self._stored[name] for name in names if Use.CODE in uses.get(name, Use.NONE)]
        return self.source.batches(self._to_request(names), codes)

    def _masked(self, part: Part, names: Sequence[str], uses: Uses) -> Part:
        """Take these columns from a stored batch, without the values that are declared as missing."""
        columns = [self._mask_missing(self._column(part.rows, name), uses.get(name, Use.NONE)) for name in names]
        return Part(part.origin, pl.DataFrame(columns))

    def _column(self, rows: pl.DataFrame, name: str) -> pl.Series:
        """Take a column from stored rows, with the study's spelling of its name."""
        return rows[self._stored[name]].alias(name)

    def _mask_missing(self, column: pl.Series, use: Use) -> pl.Series:
        """Replace the values that the user has declared as missing with null."""
        return mask_missing(column, self._options.declared_missing(column.name, Use.ID in use))

    def _check_keys(self) -> None:
        """Reject an option that does not apply to this format, or that names an unknown column."""
        for key in ("encoding", "separator", "decimal", "sheet"):
            if getattr(self._options, key) is not None and key not in self.source.keys:
                raise InputError(f"{key} does not apply to the format of {self._origin}. Remove it.")
        for key in ("date_format", "missing"):
            setting = getattr(self._options, key)
            for name in setting if isinstance(setting, Mapping) else ():
                if fold_case(name) not in self._options.columns:
                    hint = suggest(name, self.names, "columns")
                    raise InputError(f"{key} names the column {name!r}, which {self._origin} lacks. {hint}")

    def _warn_if_missing_words(self, column: pl.Series, use: Use) -> None:
        """Warn if a text column holds a word that often means a missing value.

        R writes missing text as NA, and databases write NULL. But NA also stands for Namibia and for sodium, so the
        word is kept as a value.
        """
        words = [word for word in MISSING_WORDS if word != "None"] if use else ["NA", "NULL"]
        for word, count in sorted(column.filter(column.is_in(words)).alias("word").value_counts().rows()):
            hint = f"If it means a missing value, add {self._options.missing_setting(column.name, word)}."
            warn("missing_word_as_value", hint, column=column.name, word=word, rows=count)


def _warn_if_labelled(column: pl.Series) -> None:
    """Warn that a column with value labels is used as a quantity, if it has more than two values."""
    if column.dtype.is_numeric() and column.drop_nulls().n_unique() > 2:
        hint = f"If its numbers are codes, write factor({column.name}). If a code means unknown, add it to missing."
        warn("value_labels", hint, column=column.name)
