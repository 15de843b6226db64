"""Which mark is a column's decimal mark. Its own values decide; only where they cannot do the key or its file."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.reading.inference.date_rules import Unsettled
from nestedcc.reading.inference.number_forms import (
    ANY_NUMBER,
    GROUPED,
    KINDS_OF_NUMBER,
    PROVE_COMMA,
    PROVE_POINT,
    as_plain_numbers,
)
from nestedcc.reading.inference.profiles import ColumnProfile, Seen
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.options import FileOptions

NUMBERS = [*KINDS_OF_NUMBER, "wide whole", "other number", "compact", "no such compact day"]
_PLAIN = ["whole", "point", "either point", "wide whole", "other number", "compact", "no such compact day"]
_FRACTIONS = ["point", "comma", "groups and point", "groups and comma", "other number"]
_UNGROUPED = ["whole", "point", "comma"]
_PROOFS = {".": PROVE_POINT, ",": PROVE_COMMA}


@dataclass(frozen=True)
class LocaleHints:
    """What else is known of a table: its files' separators and, at the cost of a pass, the marks that it uses."""

    separators: Collection[str | None]
    marks: Callable[[], set[str]]


@dataclass(frozen=True)
class NumberReading:
    """The lists have the kinds of value that are written with each decimal mark."""

    with_comma: list[str]
    with_point: list[str]
    is_simple: bool
    dtype: pl.DataType

    def __call__(self, text: pl.Series) -> pl.Series:
        # All else in the column is a word for an empty value.
        return self._plain(text).cast(self.dtype, strict=False)

    def among(self, text: pl.Series) -> pl.Series:
        """Text in which the numbers are written plainly, and all else is as it was."""
        return self._plain(text).zip_with(text.str.contains(ANY_NUMBER).fill_null(False), text)

    def _plain(self, text: pl.Series) -> pl.Series:
        return as_plain_numbers(text, self.with_comma, self.with_point, self.is_simple)

    @property
    def marks(self) -> list[str]:
        return ["comma"] * bool(self.with_comma) + ["point"] * bool(self.with_point or not self.with_comma)

    def __str__(self) -> str:
        return f"numbers: decimal {' or '.join(self.marks)}"


def marks_in(batches: Iterable[pl.DataFrame]) -> set[str]:
    """The decimal marks that a table's columns of numbers prove."""
    marks: dict[str, set[str]] = {}
    others: set[str] = set()
    for batch in batches:
        for column in batch:
            if column.name not in others and not (column.str.contains(ANY_NUMBER) | column.is_in(MISSING_WORDS)).all():
                others.add(column.name)
            for mark, kinds in _PROOFS.items() if column.name not in others else ():
                if column.str.contains("|".join(KINDS_OF_NUMBER[kind] for kind in kinds)).any():
                    marks.setdefault(column.name, set()).add(mark)
    return {mark for name, own in marks.items() if name not in others for mark in own}


def number_reading(
    name: str, found: ColumnProfile, options: FileOptions, habits: LocaleHints, asks: bool
) -> NumberReading | None:
    """None if the numbers are all plain ones. Unless it `asks`, a doubt about plain numbers passes in silence."""
    proved = {mark for mark, kinds in _PROOFS.items() if found.first(kinds)}
    point, comma = found.kinds.get("either point"), found.kinds.get("either comma")
    doubtful = point or comma
    mark = next(iter(proved)) if len(proved) == 1 else options.decimal

    def unsettled(seen: Seen) -> Unsettled:
        return Unsettled(f"{_doubt(name, seen)} Add {options.setting('decimal', '.', ',')}.", column=name)

    if doubtful and mark is None:
        if proved or (point and comma):
            raise unsettled(doubtful)
        mark = (
            "."
            if point and not asks
            else (_beside_points if point else _beside_commas)(name, doubtful, found, options, habits)
        )
        if mark is None:
            raise unsettled(doubtful)
    thousands = {".": comma, ",": point}.get(mark or "")
    if thousands and options.decimal is None and not (_may_be_grouped(found) and len(set(habits.separators)) == 1):
        raise unsettled(thousands)
    if thousands and options.decimal not in (None, mark):
        # The key says that this mark is decimal, and the other values that the other one is.
        marked = {"either point": ".", "either comma": ","}
    else:
        marked = {"either point": mark or ".", "either comma": mark or ","}
    marked |= dict.fromkeys(PROVE_POINT, ".") | dict.fromkeys(PROVE_COMMA, ",") | {"other number": "."}
    marked = {kind: own for kind, own in marked.items() if kind in found.kinds}
    is_local = any(kind in found.kinds for kind in NUMBERS if kind not in _PLAIN) or "long minus" in found.traits
    if not is_local and marked.get("either point") != ",":
        return None
    is_fraction = found.first(_FRACTIONS) or marked.get("either point") == "." or marked.get("either comma") == ","
    is_thousand = marked.get("either point") == "," or marked.get("either comma") == "."
    return NumberReading(
        [kind for kind, own in marked.items() if own == ","],
        [kind for kind, own in marked.items() if own == "."],
        not (found.first(GROUPED) or "long minus" in found.traits or is_thousand),
        pl.Float64() if is_fraction else pl.Int64(),
    )


def _doubt(name: str, seen: Seen) -> str:
    value = seen.examples[0]
    one, other = value.replace(",", "."), value.replace(",", "").replace(".", "")
    return f"In {seen.origin}, {name!r} holds {seen}, which may be the fraction {one} or the whole number {other}."


def _may_be_grouped(found: ColumnProfile) -> bool:
    """Among values such as 0,52 and 1,3, a 1.234 is more likely a slip than a thousand times as large."""
    if found.first(GROUPED):
        return True
    return "thousands" not in found.traits and ("hundreds" in found.traits or not found.first(_UNGROUPED))


def _beside_points(
    name: str, point: Seen, found: ColumnProfile, options: FileOptions, habits: LocaleHints
) -> str | None:
    """1.234 is a fraction, unless the rest of the column or of the table speaks for thousands."""
    separators, is_beside_hundreds = set(habits.separators), "hundreds" in found.traits
    if "thousands" in found.traits or (separators == {","} and not is_beside_hundreds):
        return "."
    marks, mark = habits.marks(), "."
    if marks == {","} and _may_be_grouped(found) and (separators == {";"} or is_beside_hundreds):
        mark = ","
    elif is_beside_hundreds and separators != {","}:
        return None
    if is_beside_hundreds or "," in marks or (separators == {";"} and not marks):
        _say_how(name, point, mark == ".", options)
    return mark


def _beside_commas(
    name: str, comma: Seen, found: ColumnProfile, options: FileOptions, habits: LocaleHints
) -> str | None:
    marks, separators = habits.marks(), set(habits.separators)
    if marks == {","}:
        return ","
    # Other columns' points prove little, since they may be those of codes such as 250.1.
    if "," in marks or separators & {";", None}:
        return None
    if "whole" in found.kinds and (marks or separators == {","}):
        return "."
    if marks and separators == {","}:
        _say_how(name, comma, False, options)
        return "."
    return None


def _say_how(name: str, seen: Seen, is_fraction: bool, options: FileOptions) -> None:
    kind = "fraction" if is_fraction else "whole number"
    hint = f"Such a value is read as the {kind}. To confirm or change that, add {options.setting('decimal', '.', ',')}."
    warn("ambiguous_number", hint, examples=[str(seen)], file=seen.origin, column=name)
