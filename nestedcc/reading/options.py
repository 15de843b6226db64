"""The user's options for reading a table's files, and the wording with which a message suggests one."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from nestedcc.reading.missing_words import MISSING_WORDS, USUAL_MISSING_WORDS
from nestedcc.reading.names import fold_case
from nestedcc.reading.uses import COMPUTED, Use

if TYPE_CHECKING:
    from nestedcc.reading.sources import Source

# Version 1 recognised only ISO dates and plain numbers. A stored run is read again under its own version.
READING_VERSION = 2
COMMAND_LINE = "the command line"


@dataclass(frozen=True)
class FileOptions:
    """The options for reading the files of one table.

    The first six attributes are the study file's keys of the same names.

    Attributes:
        home: Where the user writes those keys, such as "[cohort]" or `COMMAND_LINE`. None if there is no such place.
        expected: The column names that the study uses. The header is the row that has most of them.
        in_digits: Whether a date such as 20100131 stays a number.
        version: The version of the reading rules.
        sources: Sources that replace the paths of some tables, keyed by each table's `home`.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | int | None = None
    date_format: str | Mapping[str, str] | None = None
    missing: tuple[str, ...] | Mapping[str, tuple[str, ...]] = ()
    home: str | None = None
    expected: tuple[str, ...] = ()
    in_digits: bool = False
    version: int = READING_VERSION
    sources: Mapping[str | None, "Source"] = field(default_factory=dict)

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

    def setting(self, key: str, *values: str, column: str | None = None) -> str:
        """Complete a sentence that begins "Add ...", by showing how to set `key` to any one of these values."""
        if self.home == COMMAND_LINE:
            return " or ".join(f'--{key} "{value}"' for value in values)
        written = [json.dumps(value, ensure_ascii=False) for value in values]
        if column is not None:
            name = column if column.isascii() and column.isidentifier() else f'"{column}"'
            written = [f"{{ {name} = {value} }}" for value in written]
        choices = " or ".join(f"{key} = {value}" for value in written)
        return f"{choices} to {self.home}" if self.home else f"{choices} in a study file, or pass a converted frame"
