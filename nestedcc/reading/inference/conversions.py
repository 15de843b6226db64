"""Choose how to convert each column of a table, from the profiles of the columns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeAlias

import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.inference import date_rules
from nestedcc.reading.inference.date_formats import NO_DATES, DateFormat, parse_date_format
from nestedcc.reading.inference.date_parsing import digits_format
from nestedcc.reading.inference.date_rules import UNSORTED, AmbiguousValues, has_digit_dates, looks_like_dates
from nestedcc.reading.inference.number_forms import GROUPED
from nestedcc.reading.inference.number_rules import NUMBERS, LocaleHints, NumberReading, number_reading
from nestedcc.reading.inference.profiles import ColumnProfile, could_be_compact_date, merge_profiles, profile_column
from nestedcc.reading.inference.text_types import infer_type
from nestedcc.reading.inference.time_warnings import warn_if_text_is_utc
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.options import FileOptions
from nestedcc.reading.uses import COMPUTED, MAYBE_DATES, Use, Uses
from nestedcc.reading.values import as_text

Conversion: TypeAlias = Callable[[pl.Series], pl.Series]

_AS_WRITTEN = Use.TEXT | Use.NUMBER | Use.DIGITS
_PADDED_NUMBERS = ["padded", "whole", "point", "compact", "partial", "no such compact day"]
_SAMPLE_SIZE = 200
_FEW_VALUES = 20


@dataclass(frozen=True)
class PlainConversion:
    """Converts a column to ISO dates, plain numbers, true/false or text. Without a `dtype`, it changes nothing."""

    dtype: pl.DataType | None = None

    def __call__(self, column: pl.Series) -> pl.Series:
        if self.dtype is None or self.dtype == column.dtype:
            return column
        return (infer_type(column) if column.dtype == pl.String else column).cast(self.dtype)


def _unpadded(text: pl.Series) -> pl.Series:
    """Remove leading zeros and infer the type. A time is never a code, even if it is padded to a fixed width."""
    return infer_type(text.str.replace(r"^(-?)0+([0-9])", "${1}${2}"))


@dataclass(frozen=True)
class ConversionRules:
    """The rules that choose the conversions for the columns of one table.

    Attributes:
        options: The user's options for the table.
        locale: The evidence about number formats from the rest of the table.
        is_text: Whether the source has no types.
        lacks_integers: Whether the source stores integers as floats.
    """

    options: FileOptions
    locale: LocaleHints
    is_text: bool
    lacks_integers: bool

    def profile_column(self, column: pl.Series, origin: str, use: Use) -> ColumnProfile:
        """Profile a column. The profile is empty for ids, and for columns whose type cannot change."""
        may_change = self.is_text if column.dtype == pl.String else self.lacks_integers
        if Use.ID in use or not (may_change or use & MAYBE_DATES or self._has_column_format(column.name)):
            return ColumnProfile({}, {})
        takes_partial_dates = self.options.version >= 3 and bool(use & (Use.TIME | Use.ADDED)) and not use & _AS_WRITTEN
        return profile_column(column, origin, use, self._date_format(column.name, use), takes_partial_dates)

    def profile_files(self, column: pl.Series, files: Sequence[tuple[str, int]], use: Use) -> ColumnProfile:
        """Profile a column that holds the rows of these files, which are pairs of a name and a number of rows.

        A message names the first file that has a kind of value. Profiling each file would be slow, so a range of files
        is split in two only if it has a kind or a trait that the files before it lack.
        """
        if len(files) == 1:
            return self.profile_column(column, files[0][0], use)
        starts = [0, *accumulate(rows for _, rows in files)]

        def profile(first: int, stop: int) -> ColumnProfile:
            return self.profile_column(column[starts[first] : starts[stop]], files[first][0], use)

        found, waiting = profile(0, 1), [(1, len(files))]
        while waiting:
            first, stop = waiting.pop()
            if found.covers(more := profile(first, stop)) or stop - first == 1:
                found = merge_profiles([found, more])
            else:
                waiting += [(middle := (first + stop) // 2, stop), (first, middle)]
        if not self._differs_by_file(found):
            return found
        return merge_profiles(profile(k, k + 1) for k in range(len(files)))

    def _differs_by_file(self, profile: ColumnProfile) -> bool:
        """Check whether the rules could decide differently on the sum of each file's own profile."""
        may_be_few = "comma" in profile.kinds or "rare word" in profile.traits
        if "twins" in profile.traits or (may_be_few and profile.count(NUMBERS) <= _FEW_VALUES):
            return True
        return date_rules.mixes_dates(profile) or len(self.locale.separators) > 1

    def choose_conversions(self, profiles: Mapping[str, ColumnProfile], uses: Uses) -> dict[str, Conversion]:
        """Choose the conversion of each column from its profile and its use.

        An ambiguous column is an error only if the study computes with it or sets its date format. Otherwise it gets a
        plain conversion.
        """
        uses = {name: uses.get(name, Use.NONE) for name in profiles}
        dated = [name for name, profile in profiles.items() if self._holds_dates(name, profile, uses[name])]
        # If the SQL parses dates itself, it expects all date columns to be left as they are written.
        parsed = next((name for name in dated if self._is_parsed_by_sql(name, profiles[name], uses[name])), None)
        conversions: dict[str, Conversion] = {}
        for name, profile in profiles.items():
            use = uses[name]
            reading: Conversion | None = None
            warn_if_text_is_utc(name, profile, use)
            try:
                if "rare word" in profile.traits and self.options.missing_words(use) is not MISSING_WORDS:
                    reading = PlainConversion()
                elif name in dated and parsed and not self._is_formatted(name, profile):
                    self._warn_if_unconverted(name, profile, use, parsed)
                elif name in dated:
                    reading = self._date_reading(name, profile, use)
                elif self.is_text and profile.is_text:
                    reading = self._code_conversion(name, profile, use) or self._number_reading(name, profile, use)
            except AmbiguousValues:
                if use & (Use.ORDERED | Use.TIME if name in dated else COMPUTED) or self._has_column_format(name):
                    raise
            conversions[name] = reading or self._plain_conversion(profile)
        return conversions

    def times(self, name: str, profile: ColumnProfile, use: Use = Use.TIME) -> Conversion | None:
        """Choose the conversion of a column that must hold times. Return None for ISO dates or plain numbers."""
        warn_if_text_is_utc(name, profile, use)
        keeps_digits = Use.DIGITS in use and has_digit_dates(profile) and not self._is_formatted(name, profile)
        if self._holds_dates(name, profile, use) and not keeps_digits:
            return self._date_reading(name, profile, use)
        if "iso" in profile.kinds and (invalid := profile.first(profile.other_kinds(["iso"]))):
            raise date_rules.not_a_date(name, invalid, None, self.options)
        if profile.is_text and "padded" in profile.kinds and not profile.other_kinds(_PADDED_NUMBERS):
            return _unpadded
        if invalid := profile.first(profile.other_kinds([*NUMBERS, "iso"])):
            setting = self.options.missing_setting(name, invalid.examples[0])
            cause = f"In {invalid.origin}, {name!r} holds {invalid}, but a time is a date or a number."
            hint = f"Correct it, or set date_format to the format of the dates. If it means missing, add {setting}."
            raise InputError(f"{cause} {hint}", column=name)
        return self.numbers_among(name, profile) if profile.is_text else None

    def may_be_dates(self, numbers: pl.Series) -> bool:
        """Check whether `times` could read a numeric column as dates. This is far quicker than profiling it."""
        return self.options.date_format_for(numbers.name) is not None or could_be_compact_date(numbers.max())

    def warn_if_digit_dates(self, column: pl.Series, origin: str) -> None:
        """Warn if numeric times look like dates in digits, in an order that only date_format can specify.

        This is an error unless the year comes first, in which case the numbers are at least in chronological order.
        """
        if not column.dtype.is_numeric() or self.options.version == 1 or self._dates_disabled(column.name):
            return
        for values in (column.drop_nulls().head(_SAMPLE_SIZE), column):
            if (form := digits_format(values)) is None:
                return
        setting = self.options.format_setting(column.name, str(form), for_table=True)
        example = as_text(column.drop_nulls().head(1))[0]
        hint = f"Their differences are not days. Add {setting}, with the order used in {origin}, or else {NO_DATES!r}."
        warn("dates_as_numbers", hint, examples=[example], fatal=not str(form).startswith("%y"), column=column.name)

    def numbers_among(self, name: str, profile: ColumnProfile) -> NumberReading | None:
        """Choose how to parse those values of a column that are numbers."""
        if not self.is_text or self.options.version == 1:
            return None
        return number_reading(name, profile, self.options, self.locale, strict=True)

    def _holds_dates(self, name: str, profile: ColumnProfile, use: Use) -> bool:
        """Decide whether the column is to be parsed as dates."""
        if self._dates_disabled(name):
            return False
        if self._has_column_format(name):
            return bool(profile.kinds)
        is_only_a_term = Use.TERM in use and not use & MAYBE_DATES
        # Dates in digits need no parsing to be tested for equality, and codes can easily look like them.
        needs_no_dates = has_digit_dates(profile) and not use & (Use.ORDERED | Use.TIME)
        return self.options.version > 1 and not (is_only_a_term or needs_no_dates) and looks_like_dates(profile)

    def _dates_disabled(self, name: str) -> bool:
        return self.options.date_format_for(name) == NO_DATES

    def _date_reading(self, name: str, profile: ColumnProfile, use: Use) -> Conversion:
        one_separator = len(self.locale.separators) == 1
        return date_rules.date_reading(name, profile, self._date_format(name, use), self.options, one_separator)

    def _is_parsed_by_sql(self, name: str, profile: ColumnProfile, use: Use) -> bool:
        """Check whether the study's SQL uses this column's dates as text or as digits."""
        as_written = _AS_WRITTEN if has_digit_dates(profile) else Use.TEXT
        return bool(use & as_written) and not self._is_formatted(name, profile)

    def _has_column_format(self, name: str) -> bool:
        return self.options.column_format(name) not in (None, NO_DATES)

    def _is_formatted(self, name: str, profile: ColumnProfile) -> bool:
        """Check whether a date_format fits some of the column's values, or is set for it by name."""
        return "formatted" in profile.kinds or self._has_column_format(name)

    def _date_format(self, name: str, use: Use) -> DateFormat | None:
        """Return the date format that applies to the column, if any.

        A format for the whole table that fits numbers applies only to the columns that are used as times.
        """
        if (text := self.options.date_format_for(name)) is None or text == NO_DATES:
            return None
        form = parse_date_format(text)
        return form if not form.fits_numbers or Use.TIME in use or self._has_column_format(name) else None

    def _warn_if_unconverted(self, name: str, profile: ColumnProfile, use: Use, parsed: str) -> None:
        """Warn that SQL computes with dates that were left as written, because it parses the column `parsed`.

        This is an error unless the dates are in digits.
        """
        example, in_digits = profile.first([*UNSORTED, "compact"]), has_digit_dates(profile)
        is_misread = use & (Use.ADDED | Use.DIGITS) == Use.ADDED if in_digits else Use.ORDERED in use
        if example is None or not is_misread:
            return
        cause = f"That is because the SQL takes {parsed!r} as text or digits."
        hint = f"{cause} Such dates are read automatically, so remove the conversions, or convert this column too."
        warn("unconverted_dates", hint, examples=[str(example)], fatal=not in_digits, file=example.origin, column=name)

    def _code_conversion(self, name: str, profile: ColumnProfile, use: Use) -> Conversion | None:
        """Keep a column as text if it has different codes that are equal as numbers, such as 250.1 and 250.10."""
        twins = profile.traits.get("twins")
        if twins is None or use & COMPUTED or profile.other_kinds(NUMBERS) or self.options.version == 1:
            return None
        hint = "If they are the same number, convert the column under [columns], with ::DOUBLE."
        warn("numbers_as_codes", hint, examples=map(repr, twins.examples), file=twins.origin, column=name)
        return lambda text: text.replace(MISSING_WORDS, None)

    def _number_reading(self, name: str, profile: ColumnProfile, use: Use) -> NumberReading | None:
        """Choose how to parse a column of numbers with decimal commas or thousands separators, if it has any."""
        if self.options.version == 1 or Use.TEXT in use or profile.other_kinds(NUMBERS):
            return None
        is_code = Use.CODE in use and not use & COMPUTED
        reading = number_reading(name, profile, self.options, self.locale, strict=bool(use & COMPUTED))
        has_few_values = profile.count(NUMBERS) <= _FEW_VALUES
        if Use.TERM in use and (word := profile.traits.get("rare word")) and has_few_values:
            setting = self.options.missing_setting(name, word.examples[0])
            hint = f"If that is right, add {setting}. To keep it as a level, make the column a factor."
            warn("word_as_missing", hint, examples=[str(word)], file=word.origin, column=name)
        # In a comma-separated file, a few values such as "1,2" may be lists of ticked answers.
        may_be_lists = has_few_values and set(self.locale.separators) == {","} and self.options.decimal is None
        if reading and Use.NUMBER in use and may_be_lists and (comma := profile.kinds.get("comma")):
            setting = self.options.setting("decimal", ",")
            hint = f"If that is right, add {setting}. If they are lists of codes, make the column a factor."
            warn("comma_in_number", hint, examples=[str(comma)], file=comma.origin, column=name)
        has_groups = profile.first(GROUPED) or (reading and reading.dtype == pl.Int64)
        return None if is_code and has_groups else reading

    def _plain_conversion(self, profile: ColumnProfile) -> PlainConversion:
        """Choose the plain type of a column that needs no special parsing."""
        if not profile.is_text:
            is_whole = profile.kinds and not profile.other_kinds(["whole", "compact", "partial", "no such compact day"])
            return PlainConversion(pl.Int64() if self.lacks_integers and is_whole else None)
        if not self.is_text:
            return PlainConversion()
        # A few examples of each kind have the same inferred type as the whole column.
        traits = [profile.traits[trait] for trait in ("clock", "long minus") if trait in profile.traits]
        examples = [value for group in (*profile.kinds.values(), *traits) for value in group.examples]
        return PlainConversion(infer_type(pl.Series(examples, dtype=pl.String)).dtype)
