"""Guess column types from the first rows of a text file, so that polars can parse numbers as it reads.

A guess only saves time. If any value does not fit it, the column's type is inferred from all of its text instead.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import polars as pl

from nestedcc.core.threads import in_parallel
from nestedcc.reading.inference.iso_dates import iso_days
from nestedcc.reading.inference.number_forms import KINDS_OF_NUMBER
from nestedcc.reading.missing_words import USUAL_MISSING_WORDS
from nestedcc.reading.options import FileOptions
from nestedcc.reading.uses import Use, Uses
from nestedcc.reading.values import normalize

# A float of this size or more may have been an integer that is too long for 64 bits.
_TOO_LONG = 1e18
_WHOLE = "-?(0|[1-9][0-9]{0,17})"
# R's word for a missing value, which may appear later in the file even if the first rows lack it.
DEFAULT_NULL = "NA"


class WrongGuess(Exception):
    """A value in one of the columns `names` does not fit the guessed type."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = names


@dataclass(frozen=True)
class Guess:
    """The guessed types of some columns of a text file.

    Attributes:
        types: The guessed type of each column. Other columns are read as text.
        words: For each of those columns, the word that is read as a missing value.
        decimal_comma: Whether the decimal mark is a comma.
    """

    types: Mapping[str, pl.DataType] = field(default_factory=dict)
    words: Mapping[str, str] = field(default_factory=dict)
    decimal_comma: bool = False

    @cached_property
    def numeric(self) -> frozenset[str]:
        return frozenset(name for name, dtype in self.types.items() if dtype.is_numeric())

    def without(self, names: Collection[str]) -> "Guess":
        """Return a copy with no guess for these columns."""
        kept = [name for name in self.types if name not in names]
        return Guess({k: self.types[k] for k in kept}, {k: self.words[k] for k in kept}, self.decimal_comma)

    def without_default_null(self) -> "Guess":
        """Return a copy that does not look for NA, since that search takes a tenth of the parsing time."""
        return replace(self, words={name: word for name, word in self.words.items() if word != DEFAULT_NULL})

    def finish(self, columns: list[pl.Series]) -> pl.DataFrame:
        """Trim the text columns that polars has parsed, and convert or check the columns with a guessed type."""
        return pl.DataFrame(in_parallel(self._finish, columns))

    def _finish(self, column: pl.Series) -> pl.Series:
        dtype = self.types.get(column.name)
        if dtype is None:
            return normalize(column.str.strip_chars())
        if dtype == pl.Date:
            if (days := iso_days(column)) is None:
                raise WrongGuess([column.name])
            return days
        if dtype == pl.Float64 and not all(map(_is_short, (column.min(), column.max()))):
            raise WrongGuess([column.name])
        return column


def _is_short(number: object) -> bool:
    """Check that a float, unless it is missing, cannot have been an integer that is too long."""
    return not isinstance(number, float) or abs(number) < _TOO_LONG


def guess_types(
    head: Mapping[str, Sequence[str]], uses: Uses, options: FileOptions, separators: Collection[str | None]
) -> Guess:
    """Guess the type of each column from `head`, which holds each column's first cells."""
    types: dict[str, pl.DataType] = {}
    words: dict[str, str] = {}
    marks: dict[str, str] = {}
    for name, cells in head.items():
        use, values = uses.get(name, Use.NONE), set(map(str.strip, cells)) - {""}
        missing = values.intersection([*options.missing_words(use), *options.declared_missing(name, Use.ID in use)])
        values -= missing
        is_rare = not missing <= {*USUAL_MISSING_WORDS, *options.declared_missing(name, False)}
        needs_profile = len(missing) > 1 or (is_rare and Use.TERM in use) or (missing and Use.ID in use)
        if needs_profile or not values or options.date_format_for(name):
            continue
        words[name] = next(iter(missing), DEFAULT_NULL)
        if _all_match(values, _WHOLE):
            types[name] = pl.Int64()
        elif _all_match(values, r"[0-9]{4}-[0-9]{2}-[0-9]{2}") and Use.ID not in use:
            types[name] = pl.Date()
        elif not use & (Use.ID | Use.CODE | Use.TEXT) and (mark := _decimal_mark(values, options, separators)):
            types[name], marks[name] = pl.Float64(), mark
    # polars accepts only one decimal mark for all columns.
    decimal_comma = "," in marks.values()
    others = [name for name, mark in marks.items() if decimal_comma and mark == "."]
    return Guess(types, words, decimal_comma).without(others)


def _decimal_mark(values: Collection[str], options: FileOptions, separators: Collection[str | None]) -> str | None:
    """Return the decimal mark if these values leave no doubt about it, and otherwise None."""
    for mark, kind in ((".", "point"), (",", "comma"))[: 1 if options.version == 1 or "," in separators else 2]:
        if _all_match(values, rf"{_WHOLE}([{mark}][0-9]+)?([eE][+-]?[0-9]+)?"):
            is_usual = mark == "." and options.decimal != "," and set(separators) == {","}
            is_usual = is_usual and not any(map(re.compile("-?[0-9]{3}").fullmatch, values))
            return mark if is_usual or any(map(re.compile(KINDS_OF_NUMBER[kind]).match, values)) else None
    return None


def _all_match(values: Collection[str], pattern: str) -> bool:
    return all(map(re.compile(pattern).fullmatch, values))
