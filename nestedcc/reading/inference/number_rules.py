"""Decide a column's decimal mark.

The column's own values decide it if they can. Only otherwise are the decimal key and the rest of the file used.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.reading.inference import number_forms
from nestedcc.reading.inference.date_rules import AmbiguousValues
from nestedcc.reading.inference.number_forms import ANY_NUMBER, COMMA_EVIDENCE, GROUPED, KINDS_OF_NUMBER, POINT_EVIDENCE
from nestedcc.reading.inference.profiles import ColumnProfile, Occurrences
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.options import FileOptions

NUMBERS = [*KINDS_OF_NUMBER, "wide whole", "other number", "compact", "partial", "no such compact day"]
_PLAIN = ["whole", "point", "either point", "wide whole", "other number", "compact", "partial", "no such compact day"]
_FRACTIONS = ["point", "comma", "groups and point", "groups and comma", "other number"]
_UNGROUPED = ["whole", "point", "comma"]
_EVIDENCE = {".": POINT_EVIDENCE, ",": COMMA_EVIDENCE}


@dataclass(frozen=True)
class LocaleHints:
    """The evidence about number formats from the rest of a table.

    Attributes:
        separators: The field separators of the table's files.
        marks: A function that finds the decimal marks that the table uses, at the cost of a pass over it.
    """

    separators: Collection[str | None]
    marks: Callable[[], set[str]]


@dataclass(frozen=True)
class NumberReading:
    """A conversion that parses numbers with a decimal comma or thousands separators.

    Attributes:
        with_comma: The kinds of value whose decimal mark is a comma.
        with_point: The kinds of value whose decimal mark is a point.
        is_simple: Whether there are no thousands separators and no Unicode minus signs.
        dtype: The type of the result.
    """

    with_comma: list[str]
    with_point: list[str]
    is_simple: bool
    dtype: pl.DataType

    def __call__(self, text: pl.Series) -> pl.Series:
        # Every other value in the column is a word for a missing value.
        return self._plain(text).cast(self.dtype, strict=False)

    def among(self, text: pl.Series) -> pl.Series:
        """Rewrite the numbers in plain form, and leave all other text unchanged."""
        return self._plain(text).zip_with(text.str.contains(ANY_NUMBER).fill_null(False), text)

    def _plain(self, text: pl.Series) -> pl.Series:
        return number_forms.as_plain_numbers(text, self.with_comma, self.with_point, self.is_simple)

    @property
    def marks(self) -> list[str]:
        """The names of the decimal marks in the column."""
        return ["comma"] * bool(self.with_comma) + ["point"] * bool(self.with_point or not self.with_comma)

    def __str__(self) -> str:
        return f"numbers: decimal {' or '.join(self.marks)}"


def decimal_marks_in(batches: Iterable[pl.DataFrame]) -> set[str]:
    """Find the decimal marks that a table's numeric columns use unambiguously."""
    marks: dict[str, set[str]] = {}
    non_numeric: set[str] = set()
    for batch in batches:
        for column in batch:
            if column.name in non_numeric or not (column.str.contains(ANY_NUMBER) | column.is_in(MISSING_WORDS)).all():
                non_numeric.add(column.name)
                continue
            for mark, kinds in _EVIDENCE.items():
                if column.str.contains("|".join(KINDS_OF_NUMBER[kind] for kind in kinds)).any():
                    marks.setdefault(column.name, set()).add(mark)
    return {mark for name, column_marks in marks.items() if name not in non_numeric for mark in column_marks}


def number_reading(
    name: str, profile: ColumnProfile, options: FileOptions, locale: LocaleHints, strict: bool
) -> NumberReading | None:
    """Choose how to parse a column's numbers. Return None if they are all plain numbers.

    Unless `strict` is true, an ambiguous plain number such as 1.234 is silently read as a fraction.
    """
    proved = {mark for mark, kinds in _EVIDENCE.items() if profile.first(kinds)}
    point, comma = profile.kinds.get("either point"), profile.kinds.get("either comma")
    unclear = point or comma
    mark = next(iter(proved)) if len(proved) == 1 else options.decimal

    def ambiguous(example: Occurrences) -> AmbiguousValues:
        fraction, whole = example.examples[0].replace(",", "."), example.examples[0].replace(",", "").replace(".", "")
        doubt = f"holds {example}, which may be the fraction {fraction} or the whole number {whole}"
        setting = options.setting("decimal", ".", ",")
        return AmbiguousValues(f"In {example.origin}, {name!r} {doubt}. Add {setting}.", column=name)

    if unclear and mark is None:
        if not proved and not (point and comma):
            resolve = _resolve_point if point else _resolve_comma
            mark = "." if point and not strict else resolve(name, unclear, profile, options, locale)
        if mark is None:
            raise ambiguous(unclear)
    thousands = {".": comma, ",": point}.get(mark or "")
    if thousands and options.decimal is None and not (_may_be_grouped(profile) and len(set(locale.separators)) == 1):
        raise ambiguous(thousands)
    if thousands and options.decimal not in (None, mark):
        # The decimal key names one mark and the other values show the other, so both are decimal marks.
        marked = {"either point": ".", "either comma": ","}
    else:
        marked = {"either point": mark or ".", "either comma": mark or ","}
    marked |= dict.fromkeys(POINT_EVIDENCE, ".") | dict.fromkeys(COMMA_EVIDENCE, ",") | {"other number": "."}
    marked = {kind: symbol for kind, symbol in marked.items() if kind in profile.kinds}
    is_local = any(kind in profile.kinds for kind in NUMBERS if kind not in _PLAIN) or "long minus" in profile.traits
    if not is_local and marked.get("either point") != ",":
        return None
    is_fraction = profile.first(_FRACTIONS) or marked.get("either point") == "." or marked.get("either comma") == ","
    is_thousand = marked.get("either point") == "," or marked.get("either comma") == "."
    return NumberReading(
        [kind for kind, symbol in marked.items() if symbol == ","],
        [kind for kind, symbol in marked.items() if symbol == "."],
        not (profile.first(GROUPED) or "long minus" in profile.traits or is_thousand),
        pl.Float64() if is_fraction else pl.Int64(),
    )


def _may_be_grouped(profile: ColumnProfile) -> bool:
    """Check whether the column's magnitudes make a thousands separator plausible.

    Among values such as 0,52 and 1,3, the value 1.234 is more likely a typing error than a number a thousand times as
    large.
    """
    has_large_values = "hundreds" in profile.traits or not profile.first(_UNGROUPED)
    return bool(profile.first(GROUPED)) or ("thousands" not in profile.traits and has_large_values)


def _resolve_point(
    name: str, point: Occurrences, profile: ColumnProfile, options: FileOptions, locale: LocaleHints
) -> str | None:
    """Choose the decimal mark for a value such as 1.234, or return None if it is uncertain.

    The value is a fraction, unless the rest of the column or of the table suggests thousands.
    """
    separators, has_hundreds = set(locale.separators), "hundreds" in profile.traits
    if "thousands" in profile.traits or (separators == {","} and not has_hundreds):
        return "."
    marks, mark = locale.marks(), "."
    if marks == {","} and _may_be_grouped(profile) and (separators == {";"} or has_hundreds):
        mark = ","
    elif has_hundreds and separators != {","}:
        return None
    if has_hundreds or "," in marks or (separators == {";"} and not marks):
        _warn_ambiguous(name, point, mark == ".", options)
    return mark


def _resolve_comma(
    name: str, comma: Occurrences, profile: ColumnProfile, options: FileOptions, locale: LocaleHints
) -> str | None:
    """Choose the decimal mark for a value such as 1,234, or return None if it is uncertain."""
    marks, separators = locale.marks(), set(locale.separators)
    if marks == {","}:
        return ","
    # Points in other columns are weak evidence, since they may belong to codes such as 250.1.
    if "," in marks or separators & {";", None}:
        return None
    if "whole" in profile.kinds and (marks or separators == {","}):
        return "."
    if marks and separators == {","}:
        _warn_ambiguous(name, comma, False, options)
        return "."
    return None


def _warn_ambiguous(name: str, example: Occurrences, is_fraction: bool, options: FileOptions) -> None:
    """Warn that a number is ambiguous, and say how it is read."""
    kind = "fraction" if is_fraction else "whole number"
    hint = f"Such a value is read as the {kind}. To confirm or change that, add {options.setting('decimal', '.', ',')}."
    warn("ambiguous_number", hint, examples=[str(example)], file=example.origin, column=name)
