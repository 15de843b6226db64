"""Whether a column holds dates, and how they are to be read. What its values leave open is asked, not guessed."""

import re
from dataclasses import dataclass

import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.inference import date_forms
from nestedcc.reading.inference.date_formats import NO_DATES, DateFormat
from nestedcc.reading.inference.date_forms import DIVIDERS, USUAL_FIRST_YEAR
from nestedcc.reading.inference.profiles import MOST_EXAMPLES, ColumnProfile, Seen
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.names import folded
from nestedcc.reading.options import FileOptions
from nestedcc.reading.values import as_text, distinct

_ORDERS = ("day first", "month first", "either order", "same either way")
_NUMERIC = [f"{order} {divider}" for divider in DIVIDERS for order in _ORDERS]
# As text, these do not sort in the order of time.
UNSORTED = ["day and name", "name and day", "short year", *_NUMERIC]
_READABLE = [
    "formatted",
    "iso",
    "year first",
    "compact",
    "compact with clock",
    "day and name",
    "name and day",
    *_NUMERIC,
]


class Unsettled(InputError):
    """The column seems to hold dates or numbers, but not in one way that is certain."""


@dataclass(frozen=True)
class DateReading:
    form: DateFormat | None
    day_first: dict[str, bool]
    has_clock: bool
    forms: list[str]

    def __call__(self, column: pl.Series) -> pl.Series:
        if not self.has_clock:
            return self._days(column).alias(column.name)
        days = date_forms.without_clock(column)
        clocks, place = distinct(column.str.strip_prefix(days))
        return (self._days(days).cast(pl.Datetime("ms")) + date_forms.since_midnight(clocks)[place]).alias(column.name)

    def _days(self, column: pl.Series) -> pl.Series:
        values, place = distinct(column)
        values = values.replace(MISSING_WORDS, None) if values.dtype == pl.String else as_text(values)
        return date_forms.read_dates(values, self.form, self.day_first, compact=True)[place]

    def __str__(self) -> str:
        return f"dates: {', '.join(self.forms)}"


def looks_like_dates(found: ColumnProfile) -> bool:
    """Whether it is mostly dates, and some in another form than ISO's."""
    if "formatted" in found.kinds:
        return True
    dated = [*_READABLE, "short year"]
    if found.count(dated) == found.count(["iso"]):
        return False
    if found.count(dated) == found.count(["compact"]) <= found.count(["no such compact day"]):
        return False
    strays = [found.kinds[kind] for kind in found.beyond([*dated, "no such day", "no such compact day"])]
    # A few codes for "none" or "unknown" may well outnumber the dates.
    is_few = sum(len(seen.examples) for seen in strays) < MOST_EXAMPLES
    return is_few or found.count(dated) > sum(seen.count for seen in strays)


def is_in_digits(found: ColumnProfile) -> bool:
    return "compact" in found.kinds and found.count(_READABLE) == found.count(["compact"])


def date_reading(
    name: str, found: ColumnProfile, form: DateFormat | None, options: FileOptions, are_alike: bool
) -> DateReading:
    """For a column that `looks_like_dates`, or that must hold them. Files that `are_alike` share one order."""

    def unsettled(seen: Seen, problem: str, mend: str) -> Unsettled:
        return Unsettled(f"In {seen.origin}, {name!r} holds {seen}, {problem}. {mend}.")

    if single := found.traits.get("single precision") if form is None or form.width else None:
        raise unsettled(single, "a date in single precision, which has lost its last digit", "Export it as a date")
    is_given = form is not None and ("formatted" in found.kinds or options.own_format(name) is not None)
    if form is not None and is_given and (other := found.first(_NUMERIC)) and _is_rival(form, other.examples[0]):
        raise unsettled(other, f"which does not fit date_format {form.text!r}", "Correct the one or the other")
    if short := found.kinds.get("short year"):
        example = re.sub(r"^\d+(\W?)(\d+|[A-Za-z]+)(\W?)\d\d$", _short_format, short.examples[0])
        orders = dict.fromkeys([example, re.sub(r"%d(.)%m", r"%m\1%d", example)])
        setting = options.setting("date_format", *(f"{order} (1925-2024)" for order in orders), column=name)
        problem = f"which does not fit date_format {form.text!r}" if form and is_given else "whose century is unknown"
        raise unsettled(short, problem, f"Give the order and the hundred years: add {setting}")
    if stray := found.first(found.beyond(_READABLE)):
        numbers = f" To keep such times as numbers, add {options.setting('date_format', NO_DATES)}."
        raise Unsettled(f"{no_date(name, stray, form if is_given else None, options)}{numbers * is_in_digits(found)}")
    if not is_given:
        _question_spreadsheet(name, found, options)
    if form is not None and "formatted" in found.kinds and form.has_short_year and form.first_year is None:
        setting = options.setting("date_format", f"{form.text} (1925-2024)", column=name)
        if far := found.traits.get("far year"):
            raise unsettled(far, "whose century is unknown", f"Give the hundred years: write {setting}")
        hint, origin = f"To confirm or change that, add the hundred years: {setting}.", found.kinds["formatted"].origin
        warn("two_digit_years", hint, file=origin, column=name, years=f"{USUAL_FIRST_YEAR} to 2029")

    day_first = {}
    for divider in DIVIDERS:
        day, month, either, same = (found.kinds.get(f"{order} {divider}") for order in _ORDERS)
        if day and month:
            elsewhere = "" if month.origin == day.origin else f" in {month.origin}"
            raise unsettled(day, f"with the day first, but also {month}{elsewhere}", "Write all its dates in one order")
        either = either if not (day or month) else None if are_alike else found.traits.get(f"unproved {divider}")
        if either:
            setting = options.setting("date_format", *(divider.join(parts) for parts in _BOTH_ORDERS))
            raise unsettled(either, "and no date that shows whether the day or the month comes first", f"Add {setting}")
        if day or month or same:
            day_first[divider] = not month
    forms = [form.text] if form and "formatted" in found.kinds else []
    forms += [divider.join(_BOTH_ORDERS[not first]) for divider, first in day_first.items()]
    forms += [f"as {found.kinds[kind].examples[0]}" for kind in _READABLE[1:7] if kind in found.kinds]
    return DateReading(form if "formatted" in found.kinds else None, day_first, "clock" in found.traits, forms)


def no_date(name: str, stray: Seen, form: DateFormat | None, options: FileOptions) -> Unsettled:
    expected = f"does not fit date_format {form.text!r}" if form else "is no date"
    return Unsettled(
        f"In {stray.origin}, {name!r} holds {stray}, which {expected}. Correct it or, if it means that there is no "
        f"date, add {options.setting('missing', stray.examples[0], column=name)}."
        + " (Is the header repeated?)"
        * (folded(stray.examples[0]) == folded(name)),
        column=name,
    )


_BOTH_ORDERS = (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))


def _short_format(parts: re.Match[str]) -> str:
    return f"%d{parts[1]}{'%m' if parts[2].isdecimal() else '%b'}{parts[3]}%y"


def _is_rival(form: DateFormat, value: str) -> bool:
    """Whether the format was meant for values like this one."""
    return any(divider in value and f"%m{divider}" in form.text for divider in DIVIDERS)


def _question_spreadsheet(name: str, found: ColumnProfile, options: FileOptions) -> None:
    """A spreadsheet set to the other order turns 05/01/2010 into the wrong date, and leaves 31/01/2010 as text."""
    written = found.first(kind for kind in _NUMERIC if "first" in kind)
    early = found.traits.get("early day")
    if written and early and "late day" not in found.traits and not found.first(f"either order {d}" for d in DIVIDERS):
        raise Unsettled(
            f"In {early.origin}, {name!r} holds dates such as {early}, none after the 12th of its month, beside text "
            f"such as {written}. A spreadsheet has probably swapped their days and months. Export the column afresh "
            f"or, if they are right, add {options.setting('date_format', *map('/'.join, _BOTH_ORDERS))}."
        )
