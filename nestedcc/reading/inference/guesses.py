"""Types guessed from a text file's first rows, which let polars parse numbers as it reads.

A guess only saves time. Any value that does not fit it sends its column back to be typed from all of its text.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from nestedcc.core.threads import in_parallel
from nestedcc.reading.inference.iso_dates import iso_days
from nestedcc.reading.inference.number_forms import KINDS_OF_NUMBER
from nestedcc.reading.missing_words import USUAL_MISSING_WORDS
from nestedcc.reading.options import FileOptions
from nestedcc.reading.uses import Use, Uses

# From here on, a float may have been an integer too long for 64 bits.
_LONG = 1e18
_WHOLE = "-?(0|[1-9][0-9]{0,17})"
# R's, which may well turn up further down.
USUAL_WORD = "NA"


class WrongGuess(Exception):
    def __init__(self, names: Collection[str]) -> None:
        self.names = names


@dataclass(frozen=True)
class Guess:
    """`words` has, for columns of `types`, the word that is taken for an empty value."""

    types: Mapping[str, pl.DataType] = field(default_factory=dict)
    words: Mapping[str, str] = field(default_factory=dict)
    decimal_comma: bool = False

    @property
    def numeric(self) -> list[str]:
        return [name for name, dtype in self.types.items() if dtype.is_numeric()]

    def without(self, names: Collection[str]) -> "Guess":
        kept = [name for name in self.types if name not in names]
        return Guess({k: self.types[k] for k in kept}, {k: self.words[k] for k in kept}, self.decimal_comma)

    def without_usual_word(self) -> "Guess":
        """Looking for a word in every cell takes a tenth of the time of parsing."""
        return replace(self, words={name: word for name, word in self.words.items() if word != USUAL_WORD})

    def finish(self, columns: list[pl.Series]) -> pl.DataFrame:
        """From the columns as polars has parsed them, to trimmed text and the guessed types."""
        return pl.DataFrame(in_parallel(self._finish, columns))

    def _finish(self, column: pl.Series) -> pl.Series:
        dtype = self.types.get(column.name)
        if dtype is None:
            column = column.str.strip_chars()
            return column.replace("", None) if (column == "").any() else column
        if dtype == pl.Date:
            if (days := iso_days(column)) is None:
                raise WrongGuess([column.name])
            return days
        if dtype == pl.Float64 and not pl.Series([column.min(), column.max()]).cast(dtype).abs().lt(_LONG).all():
            raise WrongGuess([column.name])
        return column


def guess_types(
    head: Mapping[str, Sequence[str]], uses: Uses, options: FileOptions, separators: Collection[str | None]
) -> Guess:
    """`head` has each column's first cells."""
    types: dict[str, pl.DataType] = {}
    words: dict[str, str] = {}
    marks: dict[str, str] = {}
    for name, cells in head.items():
        use, values = uses.get(name, Use.NONE), set(map(str.strip, cells)) - {""}
        found = values.intersection([*options.words_in(use), *options.missing_in(name, Use.ID in use)])
        values -= found
        is_rare = not found <= {*USUAL_MISSING_WORDS, *options.missing_in(name, False)}
        if (
            len(found) > 1
            or (is_rare and Use.TERM in use)
            or not values
            or options.format_of(name)
            or (found and Use.ID in use)
        ):
            continue
        words[name] = next(iter(found), USUAL_WORD)
        if _all_fit(values, _WHOLE):
            types[name] = pl.Int64()
        elif _all_fit(values, r"[0-9]{4}-[0-9]{2}-[0-9]{2}") and Use.ID not in use:
            types[name] = pl.Date()
        elif not use & (Use.ID | Use.CODE | Use.TEXT) and (mark := _decimal_mark(values, options, separators)):
            types[name], marks[name] = pl.Float64(), mark
    # polars takes one mark for all columns.
    decimal_comma = "," in marks.values()
    others = [name for name, mark in marks.items() if decimal_comma and mark == "."]
    return Guess(types, words, decimal_comma).without(others)


def _decimal_mark(values: Collection[str], options: FileOptions, separators: Collection[str | None]) -> str | None:
    """The mark, if these values leave no doubt of it."""
    for mark, kind in ((".", "point"), (",", "comma"))[: 1 if options.version == 1 or "," in separators else 2]:
        if _all_fit(values, rf"{_WHOLE}([{mark}][0-9]+)?([eE][+-]?[0-9]+)?"):
            is_usual = mark == "." and options.decimal != "," and set(separators) == {","}
            is_usual = is_usual and not any(map(re.compile("-?[0-9]{3}").fullmatch, values))
            return mark if is_usual or any(map(re.compile(KINDS_OF_NUMBER[kind]).match, values)) else None
    return None


def _all_fit(values: Collection[str], pattern: str) -> bool:
    return all(map(re.compile(pattern).fullmatch, values))
