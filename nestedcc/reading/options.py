"""What the user has said about a table's files, and how a message asks for more."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from nestedcc.reading.missing_words import MISSING_WORDS, USUAL_MISSING_WORDS
from nestedcc.reading.names import folded
from nestedcc.reading.uses import COMPUTED, Use

if TYPE_CHECKING:
    from nestedcc.reading.sources import Source

# Under version 1, only ISO dates and plain numbers were recognised. A stored run is read again as it was then.
READING_VERSION = 2
COMMAND_LINE = "the command line"


@dataclass(frozen=True)
class FileOptions:
    """The first six are the study file's keys, and `home` is where they are written, if anywhere.

    The header is the row with most of the `expected` names. With `in_digits`, 20100131 stays a number.
    `sources` stand in for the paths of some tables, by their homes.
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

    def own_format(self, column: str) -> str | None:
        """The date format that is given for this very column."""
        formats = self.date_format if isinstance(self.date_format, Mapping) else {}
        return next((form for name, form in formats.items() if folded(name) == folded(column)), None)

    def format_of(self, column: str) -> str | None:
        return self.date_format if isinstance(self.date_format, str) else self.own_format(column)

    def missing_in(self, column: str, is_id: bool) -> tuple[str, ...]:
        if isinstance(self.missing, Mapping):
            return next((words for name, words in self.missing.items() if folded(name) == folded(column)), ())
        # 999 may mean an unknown weight, and also be somebody.
        return () if is_id else self.missing

    def words_in(self, use: Use) -> list[str]:
        """The words for an empty number. In a code, or to SQL that looks for it, .r may well mean "refused"."""
        is_label = Use.TEXT in use or (Use.CODE in use and not use & COMPUTED)
        return USUAL_MISSING_WORDS if is_label or self.version == 1 else MISSING_WORDS

    def setting(self, key: str, *values: str, column: str | None = None) -> str:
        """Completes "Add ...", with one or another of these values."""
        if self.home == COMMAND_LINE:
            return " or ".join(f'--{key} "{value}"' for value in values)
        written = [json.dumps(value, ensure_ascii=False) for value in values]
        if column is not None:
            name = column if column.isascii() and column.isidentifier() else f'"{column}"'
            written = [f"{{ {name} = {value} }}" for value in written]
        choices = " or ".join(f"{key} = {value}" for value in written)
        return f"{choices} to {self.home}" if self.home else f"{choices} in a study file, or pass a converted frame"
