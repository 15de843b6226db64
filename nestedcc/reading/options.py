"""The user's options for reading a table's files, and the wording with which a message suggests one."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from nestedcc.core.diagnostics import warn
from nestedcc.reading.missing_words import MISSING_WORDS, USUAL_MISSING_WORDS
from nestedcc.reading.names import fold_case
from nestedcc.reading.uses import COMPUTED, Use

if TYPE_CHECKING:
    from nestedcc.reading.sources import Source

# A stored run is read again under its own version, except where that version was wrong: see `warn_if_misread`.
# Version 1 recognised only ISO dates and plain numbers. Version 2 had no partial dates, and kept duplicate joined rows.
READING_VERSION = 3
COMMAND_LINE = "the command line"


@dataclass(frozen=True)
class FileOptions:
    """The options for reading the files of one table.

    The first six attributes are the study file's keys of the same names.

    Attributes:
        home: Where the user writes those keys, such as "[cohort]" or `COMMAND_LINE`. None if there is no such place.
        table: The table to read from a file that holds several.
        likely_table: The table to read from such a file if `table` is None.
        expected: The column names that the study uses. The header is the row that has most of them.
        columns: The names of the table's columns, normalised by `fold_case`, once they are known.
        keeps_na: Whether NA stays a value in a column of text even where R wrote it for a missing one.
        in_digits: Whether a date such as 20100131 stays a number.
        version: The version of the reading rules.
        sources: Sources that replace the paths of some tables, keyed by each table's `home`.
        preloaded: The content of small files that has been read already, such as code lists, by study key.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | int | None = None
    date_format: str | Mapping[str, str] | None = None
    missing: tuple[str, ...] | Mapping[str, tuple[str, ...]] = ()
    home: str | None = None
    table: str | None = None
    likely_table: str | None = None
    expected: tuple[str, ...] = ()
    columns: Collection[str] = ()
    keeps_na: bool = False
    in_digits: bool = False
    version: int = READING_VERSION
    sources: Mapping[str | None, "Source"] = field(default_factory=dict)
    preloaded: Mapping[str, Any] = field(default_factory=dict)

    def column_format(self, column: str) -> str | None:
        """Return the date format that is set for this column by name, if any."""
        formats = self.date_format if isinstance(self.date_format, Mapping) else {}
        return next((form for name, form in formats.items() if fold_case(name) == fold_case(column)), None)

    def date_format_for(self, column: str) -> str | None:
        """Return the date format that applies to this column, whether set for it or for the whole table."""
        return self.date_format if isinstance(self.date_format, str) else self.column_format(column)

    def declared_missing(self, column: str, is_id: bool) -> tuple[str, ...]:
        """Return the values that the user has declared as missing in this column.

        A list for the whole table does not apply to ids: 999 may mean an unknown weight, and also be someone's id.
        """
        if isinstance(self.missing, Mapping):
            return next((words for name, words in self.missing.items() if fold_case(name) == fold_case(column)), ())
        return () if is_id else self.missing

    def missing_words(self, use: Use) -> list[str]:
        """Return the built-in words for a missing number, for a column with this use.

        Codes, and columns that SQL uses as text, get the shorter list. There, a value such as .r may mean "refused".
        """
        is_label = Use.TEXT in use or (Use.CODE in use and not use & COMPUTED)
        return USUAL_MISSING_WORDS if is_label or self.version == 1 else MISSING_WORDS

    def setting(self, key: str, *values: str) -> str:
        """Complete a sentence that begins "Add ...", by showing how to set `key` to any one of these values."""
        return self._advice(key, values)

    def format_setting(self, column: str, *formats: str, for_table: bool = False) -> str:
        """Do the same as `setting` for a column's date_format, keeping the formats of the other columns.

        With `for_table`, the format is given for the whole table, unless the table already has one.
        """
        if (for_table and self.date_format is None) or not self._can_name(column):
            return self._advice("date_format", formats)
        return self._advice("date_format", [_with_column(self.date_format, column, form) for form in formats])

    def missing_setting(self, column: str, *words: str) -> str:
        """Do the same as `setting` for further missing values of a column, keeping those that are already declared."""
        if self.home == COMMAND_LINE:
            return " ".join(f'--missing "{word}"' for word in words)
        declared = [*self.declared_missing(column, is_id=False), *words]
        value = declared[0] if len(declared) == 1 else declared
        is_for_table = bool(self.missing) and not isinstance(self.missing, Mapping)
        if is_for_table or not self._can_name(column):
            return self._advice("missing", [value])
        return self._advice("missing", [_with_column(self.missing, column, value)])

    def _can_name(self, column: str) -> bool:
        """Check whether a key can name this column, which it cannot if the column is computed."""
        return self.home != COMMAND_LINE and (not self.columns or fold_case(column) in self.columns)

    def _advice(self, key: str, values: Sequence[object]) -> str:
        if self.home == COMMAND_LINE:
            return " or ".join(f'--{key.replace("_", "-")} "{value}"' for value in values)
        choices = " or ".join(f"{key} = {_as_toml(value)}" for value in values)
        if self.home is None:
            return f"{choices} in a study file, or pass a converted frame"
        return f"{choices} to {self.home}{', in place of the present value' * bool(getattr(self, key))}"


def _with_column(setting: object, column: str, value: object) -> dict[str, object]:
    """Set one column's value in a key that has a value for each column."""
    others = setting if isinstance(setting, Mapping) else {}
    return {name: item for name, item in others.items() if fold_case(name) != fold_case(column)} | {column: value}


def _as_toml(value: object) -> str:
    """Write text, a list of text, or a mapping to either, as a TOML value."""
    if not isinstance(value, Mapping):
        return json.dumps(value, ensure_ascii=False)
    names = (name if name.isascii() and name.isidentifier() else _as_toml(name) for name in value)
    return f"{{ {', '.join(f'{name} = {_as_toml(item)}' for name, item in zip(names, value.values(), strict=True))} }}"


def warn_if_misread(code: str, version: int, file: object) -> None:
    """Report a correction that applies to this file, if `version` is that of a run from before the correction.

    The wrong reading is not repeated. If the results now differ, `verify` gives this warning as the cause.
    """
    if version < 3:
        warn(code, "Run the study again to get the corrected results.", file=file)
