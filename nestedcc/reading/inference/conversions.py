"""From the surveys of a table's columns to the way in which each is read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.inference.date_formats import NO_DATES, DateFormat, parse_date_format
from nestedcc.reading.inference.date_forms import digits_format
from nestedcc.reading.inference.date_rules import (
    UNSORTED,
    Unsettled,
    date_reading,
    is_in_digits,
    looks_like_dates,
    no_date,
)
from nestedcc.reading.inference.number_forms import GROUPED
from nestedcc.reading.inference.number_rules import NUMBERS, LocaleHints, NumberReading, number_reading
from nestedcc.reading.inference.profiles import ColumnProfile, survey
from nestedcc.reading.inference.text_types import typed
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.options import FileOptions
from nestedcc.reading.uses import COMPUTED, PERHAPS_DATES, Use, Uses
from nestedcc.reading.values import as_text

Conversion: TypeAlias = Callable[[pl.Series], pl.Series]

_AS_WRITTEN = Use.TEXT | Use.NUMBER | Use.DIGITS
_FIRST_LOOK = 200
_FEW_VALUES = 20


@dataclass(frozen=True)
class Plain:
    """ISO dates, plain numbers, true/false or text. Without a `dtype`, the column stays as it is stored."""

    dtype: pl.DataType | None = None

    def __call__(self, column: pl.Series) -> pl.Series:
        if self.dtype is None or self.dtype == column.dtype:
            return column
        return (typed(column) if column.dtype == pl.String else column).cast(self.dtype)


def _unpadded(text: pl.Series) -> pl.Series:
    """A time is no code, whatever zeros fill it to a width."""
    return typed(text.str.replace(r"^(-?)0+([0-9])", "${1}${2}"))


def _question_lists(name: str, found: ColumnProfile, options: FileOptions) -> None:
    """In a file of commas, a few values such as "1,2" may be the answers that were ticked."""
    if (comma := found.kinds.get("comma")) and found.count(NUMBERS) <= _FEW_VALUES:
        hint = f"If that is right, add {options.setting('decimal', ',')}. If they are lists of codes, make it a factor."
        warn("comma_in_number", hint, examples=[str(comma)], file=comma.origin, column=name)


@dataclass(frozen=True)
class Rules:
    """`is_text` says that the source has no types, and `lacks_integers` that it stores them as floats."""

    options: FileOptions
    habits: LocaleHints
    is_text: bool
    lacks_integers: bool

    def survey(self, column: pl.Series, origin: str, use: Use) -> ColumnProfile:
        may_change = self.is_text if column.dtype == pl.String else self.lacks_integers
        if Use.ID in use or not (may_change or use & PERHAPS_DATES or self._is_named(column.name)):
            return ColumnProfile({}, {})
        return survey(column, origin, use, self._form(column.name, use))

    def settle(self, surveys: Mapping[str, ColumnProfile], uses: Uses) -> dict[str, Conversion]:
        dated = [name for name, found in surveys.items() if self._holds_dates(name, found, uses.get(name, Use.NONE))]
        # SQL that takes dates apart itself expects all of them as they are written.
        parsed = next((name for name in dated if self._is_parsed(name, surveys[name], uses.get(name, Use.NONE))), None)
        conversions: dict[str, Conversion] = {}
        for name, found in surveys.items():
            use = uses.get(name, Use.NONE)
            reading: Conversion | None = None
            try:
                if "rare word" in found.traits and self.options.words_in(use) is not MISSING_WORDS:
                    reading = Plain()
                elif name in dated and parsed and not self._is_formatted(name, found):
                    self._question_written(name, found, use, parsed)
                elif name in dated:
                    reading = self._dates(name, found, use)
                elif self.is_text and found.is_text:
                    reading = self._codes(name, found, use) or self._numbers(name, found, use)
            except Unsettled:
                if use & (Use.ORDERED | Use.TIME if name in dated else COMPUTED) or self._is_named(name):
                    raise
            conversions[name] = reading or self._plain(found)
        return conversions

    def times(self, name: str, found: ColumnProfile, use: Use = Use.TIME) -> Conversion | None:
        """For a column that must hold dates or numbers. None if they are ISO dates or plain numbers."""
        stays = Use.DIGITS in use and is_in_digits(found) and not self._is_formatted(name, found)
        if self._holds_dates(name, found, use) and not stays:
            return self._dates(name, found, use)
        if "iso" in found.kinds and (stray := found.first(found.beyond(["iso"]))):
            raise no_date(name, stray, None, self.options)
        if found.is_text and "padded" in found.kinds and not found.beyond(["padded", "whole", "point"]):
            return _unpadded
        if stray := found.first(found.beyond([*NUMBERS, "iso"])):
            raise InputError(
                f"In {stray.origin}, {name!r} holds {stray}, but a time is a date or a number. Correct it; or say "
                f"how dates are written there, as date_format; or, if it means that there is none, add "
                f"{self.options.setting('missing', stray.examples[0], column=name)}.",
                column=name,
            )
        return self.numbers_among(name, found) if found.is_text else None

    def question_digits(self, column: pl.Series, origin: str) -> None:
        """Times that are numbers may be dates in digits, in an order that only date_format can give."""
        if not column.dtype.is_numeric() or self.options.version == 1 or self._has_no_dates(column.name):
            return
        for values in (column.drop_nulls().head(_FIRST_LOOK), column):
            if (form := digits_format(values)) is None:
                return
        setting, example = self.options.setting("date_format", str(form)), as_text(column.drop_nulls().head(1))[0]
        hint = f"Their differences are not days. Add {setting}, with the order used in {origin}, or else {NO_DATES!r}."
        # With the year first, they are at least in the order of time.
        warn("dates_as_numbers", hint, examples=[example], fatal=not str(form).startswith("%y"), column=column.name)

    def numbers_among(self, name: str, found: ColumnProfile) -> NumberReading | None:
        """How to read those of a column's values that are numbers."""
        if not self.is_text or self.options.version == 1:
            return None
        return number_reading(name, found, self.options, self.habits, asks=True)

    def _holds_dates(self, name: str, found: ColumnProfile, use: Use) -> bool:
        if self._has_no_dates(name):
            return False
        if self._is_named(name):
            return bool(found.kinds)
        is_only_a_term = Use.TERM in use and not use & PERHAPS_DATES
        # Equal digits are equal dates, and codes may well look like them.
        needs_no_dates = is_in_digits(found) and not use & (Use.ORDERED | Use.TIME)
        return self.options.version > 1 and not (is_only_a_term or needs_no_dates) and looks_like_dates(found)

    def _has_no_dates(self, name: str) -> bool:
        return self.options.format_of(name) == NO_DATES

    def _dates(self, name: str, found: ColumnProfile, use: Use) -> Conversion:
        return date_reading(name, found, self._form(name, use), self.options, len(self.habits.separators) == 1)

    def _is_parsed(self, name: str, found: ColumnProfile, use: Use) -> bool:
        return bool(use & (_AS_WRITTEN if is_in_digits(found) else Use.TEXT)) and not self._is_formatted(name, found)

    def _is_named(self, name: str) -> bool:
        return self.options.own_format(name) not in (None, NO_DATES)

    def _is_formatted(self, name: str, found: ColumnProfile) -> bool:
        return "formatted" in found.kinds or self._is_named(name)

    def _form(self, name: str, use: Use) -> DateFormat | None:
        """Of a table's columns of numbers, only those that stand for times are taken for dates."""
        if (text := self.options.format_of(name)) is None or text == NO_DATES:
            return None
        form = parse_date_format(text)
        return form if not form.fits_numbers or Use.TIME in use or self._is_named(name) else None

    def _question_written(self, name: str, found: ColumnProfile, use: Use, parsed: str) -> None:
        seen = found.first([*UNSORTED, "compact"])
        is_misread = use & (Use.ADDED | Use.DIGITS) == Use.ADDED if is_in_digits(found) else Use.ORDERED in use
        if seen is None or not is_misread:
            return
        hint = (
            f"That is because the SQL takes {parsed!r} as text or digits. Remove the conversions, since such dates are "
            "read without them, or convert this column too."
        )
        warn("unconverted_dates", hint, None, [str(seen)], not is_in_digits(found), file=seen.origin, column=name)

    def _codes(self, name: str, found: ColumnProfile, use: Use) -> Conversion | None:
        twins = found.traits.get("twins")
        if twins is None or use & COMPUTED or found.beyond(NUMBERS) or self.options.version == 1:
            return None
        hint = "If they are one number, convert the column under [columns], with ::DOUBLE."
        warn("numbers_as_codes", hint, examples=map(repr, twins.examples), file=twins.origin, column=name)
        return lambda text: text.replace(MISSING_WORDS, None)

    def _numbers(self, name: str, found: ColumnProfile, use: Use) -> NumberReading | None:
        if self.options.version == 1 or Use.TEXT in use or found.beyond(NUMBERS):
            return None
        is_code = Use.CODE in use and not use & COMPUTED
        reading = number_reading(name, found, self.options, self.habits, asks=bool(use & COMPUTED))
        if Use.TERM in use and (word := found.traits.get("rare word")) and found.count(NUMBERS) <= _FEW_VALUES:
            setting = self.options.setting("missing", word.examples[0], column=name)
            hint = f"If that is right, add {setting}. To keep it as a level, make the column a factor."
            warn("word_as_missing", hint, examples=[str(word)], file=word.origin, column=name)
        if reading and Use.NUMBER in use and set(self.habits.separators) == {","} and self.options.decimal is None:
            _question_lists(name, found, self.options)
        has_groups = found.first(GROUPED) or (reading and reading.dtype == pl.Int64)
        return None if is_code and has_groups else reading

    def _plain(self, found: ColumnProfile) -> Plain:
        if not found.is_text:
            is_whole = (
                self.lacks_integers and found.kinds and not found.beyond(["whole", "compact", "no such compact day"])
            )
            return Plain(pl.Int64() if is_whole else None)
        if not self.is_text:
            return Plain()
        # One value of each kind has the type that all of them have.
        examples = [value for seen in found.kinds.values() for value in seen.examples]
        examples += found.traits["clock"].examples if "clock" in found.traits else ()
        examples += found.traits["long minus"].examples if "long minus" in found.traits else ()
        return Plain(typed(pl.Series(examples, dtype=pl.String)).dtype)
