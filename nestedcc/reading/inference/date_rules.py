"""Decide whether a column holds dates, and how to parse them. Ambiguous dates raise an error, and are never guessed."""

import re
from dataclasses import dataclass

import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.inference import date_parsing
from nestedcc.reading.inference.date_formats import NO_DATES, DateFormat
from nestedcc.reading.inference.date_parsing import DATE_SEPARATORS, USUAL_FIRST_YEAR
from nestedcc.reading.inference.profiles import MAX_EXAMPLES, ColumnProfile, Occurrences
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.names import fold_case
from nestedcc.reading.options import FileOptions
from nestedcc.reading.values import as_text, distinct

_ORDERS = ("day first", "month first", "either order", "same either way")
_NUMERIC = [f"{order} {separator}" for separator in DATE_SEPARATORS for order in _ORDERS]
# As text, these kinds of date do not sort in chronological order.
UNSORTED = ["day and name", "name and day", "short year", *_NUMERIC]
_UNAMBIGUOUS = ["iso", "year first", "compact", "compact with clock", "day and name", "name and day"]
_READABLE = ["formatted", "partial", *_UNAMBIGUOUS, *_NUMERIC]
_BOTH_ORDERS = (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))


class AmbiguousValues(InputError):
    """The column seems to hold dates or numbers, but there is no single certain way to read them."""


@dataclass(frozen=True)
class DateReading:
    """A conversion that parses a column of dates.

    Attributes:
        form: The user's date_format, if any value fits it.
        day_first: For each date separator in the column, whether the day comes before the month.
        has_time: Whether any value has a time of day.
        has_partial: Whether any date lacks a day.
        forms: A description of each format in the column, for the manifest.
    """

    form: DateFormat | None
    day_first: dict[str, bool]
    has_time: bool
    has_partial: bool
    forms: list[str]

    def __call__(self, column: pl.Series) -> pl.Series:
        if self.form and self.form.units_per_day > 1 and len(self.forms) == 1:
            return date_parsing.parse_unix_time(as_text(column), self.form).alias(column.name)
        if not self.has_time:
            return self._days(column).alias(column.name)
        days = date_parsing.strip_time(column)
        times, indices = distinct(column.str.strip_prefix(days))
        midnight = self._days(days).cast(pl.Datetime("ms"))
        return (midnight + date_parsing.since_midnight(times)[indices]).alias(column.name)

    def _days(self, column: pl.Series) -> pl.Series:
        """Parse the dates, processing each distinct value once."""
        values, indices = distinct(column)
        values = values.replace(MISSING_WORDS, None) if values.dtype == pl.String else as_text(values)
        values = date_parsing.complete_partial(values) if self.has_partial else values
        return date_parsing.parse_dates(values, self.form, self.day_first)[indices]

    def __str__(self) -> str:
        return f"dates: {', '.join(self.forms)}"


def looks_like_dates(profile: ColumnProfile) -> bool:
    """Check whether a column is mostly dates, of which some are not in ISO format."""
    if "formatted" in profile.kinds:
        return True
    dated = [*_READABLE, "short year"]
    if profile.count(dated) == profile.count(["iso"]):
        return False
    if profile.count(dated) == profile.count(["partial"]):
        return "known month" in profile.traits and not profile.other_kinds(["partial"])
    in_digits = profile.count(dated) == profile.count(["compact", "partial"])
    if in_digits and profile.count(["compact"]) <= profile.count(["no such compact day"]):
        return False
    others = [profile.kinds[kind] for kind in profile.other_kinds([*dated, "no such day", "no such compact day"])]
    # A few codes for "none" or "unknown" may occur more often than the dates.
    is_few = sum(len(other.examples) for other in others) < MAX_EXAMPLES
    return is_few or profile.count(dated) > sum(other.count for other in others)


def mixes_dates(profile: ColumnProfile) -> bool:
    """Check whether a column has both dates and other values, so that `looks_like_dates` weighs their counts."""
    dated = [*_READABLE, "short year"]
    return bool(profile.first(dated) and profile.other_kinds(dated))


def has_digit_dates(profile: ColumnProfile) -> bool:
    """Check whether all of a column's dates are in digits, such as 20100131."""
    return "compact" in profile.kinds and profile.count(_READABLE) == profile.count(["compact", "partial"])


def date_reading(
    name: str, profile: ColumnProfile, form: DateFormat | None, options: FileOptions, same_origin: bool
) -> DateReading:
    """Choose how to parse a column that looks like dates, or that must hold dates.

    Args:
        name: The column's name, for messages.
        profile: The kinds of value in the column.
        form: The date_format that applies to the column, if any.
        options: The user's options for the table.
        same_origin: Whether the table's files seem to have one origin, and so share one order of day and month.

    Raises:
        AmbiguousValues: A value is not a date, or the order or the century is uncertain.
    """

    def ambiguous(example: Occurrences, problem: str, hint: str) -> AmbiguousValues:
        return AmbiguousValues(f"In {example.origin}, {name!r} holds {example}, {problem}. {hint}.")

    if imprecise := profile.traits.get("single precision") if form is None or form.width else None:
        raise ambiguous(imprecise, "a date in single precision, which has lost its last digit", "Export it as a date")
    has_format = form is not None and ("formatted" in profile.kinds or options.column_format(name) is not None)
    other = profile.first(_NUMERIC)
    if form is not None and has_format and other and _is_meant_for(form, other.examples[0]):
        raise ambiguous(other, f"which does not fit date_format {form.text!r}", "Correct the value or the format")
    if short := profile.kinds.get("short year"):
        example = re.sub(r"^\d+(\W?)(\d+|[A-Za-z]+)(\W?)\d\d$", _short_format, short.examples[0])
        orders = dict.fromkeys([example, re.sub(r"%d(.)%m", r"%m\1%d", example)])
        setting = options.format_setting(name, *(f"{order} (1925-2024)" for order in orders))
        problem = f"which does not fit date_format {form.text!r}" if form and has_format else "whose century is unknown"
        raise ambiguous(short, problem, f"To give the order and the range of years, add {setting}")
    if invalid := profile.first(profile.other_kinds(_READABLE)):
        numbers = f" To keep such times as numbers, add {options.format_setting(name, NO_DATES, for_table=True)}."
        error = not_a_date(name, invalid, form if has_format else None, options)
        raise AmbiguousValues(f"{error}{numbers * has_digit_dates(profile)}")
    if not has_format:
        _check_swapped_dates(name, profile, options)
    if form is not None and "formatted" in profile.kinds and form.has_short_year and form.first_year is None:
        setting = options.format_setting(name, f"{form.text} (1925-2024)")
        if far := profile.traits.get("far year"):
            raise ambiguous(far, "whose century is unknown", f"To give the range of years, write {setting}")
        hint, origin = f"To confirm or change that range of years, add {setting}.", profile.kinds["formatted"].origin
        warn("two_digit_years", hint, file=origin, column=name, years=f"{USUAL_FIRST_YEAR} to 2029")

    day_first = {}
    for separator in DATE_SEPARATORS:
        day, month, either, same = (profile.kinds.get(f"{order} {separator}") for order in _ORDERS)
        if day and month:
            elsewhere = "" if month.origin == day.origin else f" in {month.origin}"
            raise ambiguous(day, f"with the day first, but also {month}{elsewhere}", "Write all dates in one order")
        either = either if not (day or month) else None if same_origin else profile.traits.get(f"unproved {separator}")
        if either:
            setting = options.format_setting(name, *map(separator.join, _BOTH_ORDERS), for_table=True)
            raise ambiguous(either, "and no date shows whether the day or the month comes first", f"Add {setting}")
        if day or month or same:
            day_first[separator] = not month
    forms = [form.text] if form and "formatted" in profile.kinds else []
    forms += [separator.join(_BOTH_ORDERS[not first]) for separator, first in day_first.items()]
    forms += [f"as {profile.kinds[kind].examples[0]}" for kind in _UNAMBIGUOUS if kind in profile.kinds]
    if partial := profile.kinds.get("partial"):
        forms.append("partial dates at the middle of the month or year")
        hint = (
            "An unknown day is read as the 15th, and an unknown month as 1 July. An outcome in a person's first or "
            "last month may then fall outside their follow-up, so check the attrition table."
        )
        warn("partial_dates", hint, examples=[str(partial)], column=name, rows=partial.count)
    form = form if "formatted" in profile.kinds else None
    return DateReading(form, day_first, "clock" in profile.traits, bool(partial), forms)


def not_a_date(name: str, invalid: Occurrences, form: DateFormat | None, options: FileOptions) -> AmbiguousValues:
    """Build the error for a value that is not a date in a column of dates."""
    expected = f"does not fit date_format {form.text!r}" if form else "is not a date"
    setting = options.missing_setting(name, invalid.examples[0])
    hint = f"Correct it or, if it means that the date is missing, add {setting}."
    if fold_case(invalid.examples[0]) == fold_case(name):
        hint += " (Is the header repeated?)"
    return AmbiguousValues(f"In {invalid.origin}, {name!r} holds {invalid}, which {expected}. {hint}", column=name)


def _short_format(parts: re.Match[str]) -> str:
    """Build the date_format for a matched date with a two-digit year, assuming that the day comes first."""
    return f"%d{parts[1]}{'%m' if parts[2].isdecimal() else '%b'}{parts[3]}%y"


def _is_meant_for(form: DateFormat, value: str) -> bool:
    """Check whether the format was meant for values like this one, because it uses the same separator."""
    return any(separator in value and f"%m{separator}" in form.text for separator in DATE_SEPARATORS)


def _check_swapped_dates(name: str, profile: ColumnProfile, options: FileOptions) -> None:
    """Raise an error if a spreadsheet seems to have swapped days and months.

    A spreadsheet that is set to the other order turns 05/01/2010 into the wrong date, and leaves 31/01/2010 as text.
    """
    written = profile.first(kind for kind in _NUMERIC if "first" in kind)
    early = profile.traits.get("early day")
    either = profile.first(f"either order {separator}" for separator in DATE_SEPARATORS)
    if written and early and "late day" not in profile.traits and not either:
        raise AmbiguousValues(
            f"In {early.origin}, {name!r} holds dates such as {early}, none after the 12th of the month, and also text "
            f"such as {written}. A spreadsheet has probably swapped their days and months. Export the column again "
            f"or, if they are right, add {options.format_setting(name, *map('/'.join, _BOTH_ORDERS), for_table=True)}."
        )
