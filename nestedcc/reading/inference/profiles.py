"""Which kinds of value a column holds. The surveys of its parts add up, so a table need not be in memory."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from nestedcc.reading.inference import date_forms
from nestedcc.reading.inference.date_formats import DateFormat
from nestedcc.reading.inference.number_forms import KINDS_OF_NUMBER, SIZES
from nestedcc.reading.inference.text_types import ISO_DATE
from nestedcc.reading.missing_words import MISSING_WORDS, USUAL_MISSING_WORDS
from nestedcc.reading.uses import PERHAPS_DATES, Use
from nestedcc.reading.values import as_text

MOST_EXAMPLES = 4
_FIRST_LOOK = 1_000
_FIRST_COMPACT, _LAST_COMPACT = 17_000_101, 99_999_999
_MOST_SORTED = 200_000
_NEITHER_NUMBER_NOR_DATE = r"^([A-Za-z]{1,2}[0-9]|[^0-9]*$)"
_MEANINGFUL = r"(?i)^(true|false|[+-]?(inf|infinity|nan))$"
_MARKED_FORMS = {"whole", "point", "comma"}


@dataclass(frozen=True)
class Seen:
    """How many distinct values are of one kind, part by part; the first few; and the file of the very first."""

    count: int
    examples: tuple[str, ...]
    origin: str

    def __str__(self) -> str:
        return repr(self.examples[0])


@dataclass(frozen=True)
class ColumnProfile:
    """Each value is of one of the `kinds`, and may have any of the `traits`."""

    kinds: dict[str, Seen]
    traits: dict[str, Seen]
    is_text: bool = False

    def first(self, kinds: Iterable[str]) -> Seen | None:
        return next((self.kinds[kind] for kind in kinds if kind in self.kinds), None)

    def count(self, kinds: Iterable[str]) -> int:
        return sum(self.kinds[kind].count for kind in kinds if kind in self.kinds)

    def beyond(self, kinds: Iterable[str]) -> list[str]:
        """The other kinds that are there, words for an empty value aside."""
        known = {"word", *kinds}
        return [kind for kind in self.kinds if kind not in known]


def combined(surveys: Iterable[ColumnProfile]) -> ColumnProfile:
    parts = list(surveys)
    whole = ColumnProfile({}, {}, any(part.is_text for part in parts))
    for part in parts:
        for total, more in ((whole.kinds, part.kinds), (whole.traits, part.traits)):
            for kind, seen in more.items():
                old = total.get(kind, Seen(0, (), seen.origin))
                examples = tuple(dict.fromkeys(old.examples + seen.examples))[:MOST_EXAMPLES]
                total[kind] = Seen(old.count + seen.count, examples, old.origin)
    return whole


def survey(column: pl.Series, origin: str, use: Use, form: DateFormat | None) -> ColumnProfile:
    """Of text, or of numbers, which may stand for dates."""
    found, is_text = _Sorter(origin), column.dtype == pl.String
    if column.dtype.is_numeric():
        largest = column.max()
        could_be_compact = isinstance(largest, int | float) and _FIRST_COMPACT <= largest <= _LAST_COMPACT
        if form is None and not (could_be_compact and use & PERHAPS_DATES):
            if column.count():
                is_whole = column.dtype.is_integer() or ((column == column.floor()) & (column.abs() < 2**53)).all()
                found.kinds["whole" if is_whole else "point"] = Seen(1, (str(largest),), origin)
            return ColumnProfile(found.kinds, found.traits)
        if column.dtype == pl.Float32 and could_be_compact:
            found.traits["single precision"] = Seen(1, (str(largest).removesuffix(".0"),), origin)
        column = column.unique(maintain_order=True)
        column = as_text(column.cast(pl.Float64) if column.dtype.is_float() else column)
    if column.dtype == pl.String:
        found.sort(column.drop_nulls(), use, form)
    return ColumnProfile(found.kinds, found.traits, is_text)


def _distinct(values: pl.Series, use: Use) -> pl.Series:
    """In a fixed order, so that a message is the same each time."""
    # Hardly any two measurements are alike, and finding those that are would be time lost.
    fractions = values.head(_FIRST_LOOK).unique().str.contains(r"^[^.,]*[.,][0-9]+$|^[0-9.,]*,[0-9.]+$").sum()
    if fractions > 0.8 * _FIRST_LOOK and not use & (Use.CODE | Use.TEXT):
        return values
    unique = values.unique()
    return unique.sort() if len(unique) <= _MOST_SORTED else values.unique(maintain_order=True)


class _Sorter:
    def __init__(self, origin: str) -> None:
        self.kinds: dict[str, Seen] = {}
        self.traits: dict[str, Seen] = {}
        self._origin = origin

    def sort(self, values: pl.Series, use: Use, form: DateFormat | None) -> None:
        first = values.head(_FIRST_LOOK)
        words = first.filter(first.str.contains(_NEITHER_NUMBER_NOR_DATE) & ~first.str.contains(_MEANINGFUL))
        words = words.filter(~words.is_in(MISSING_WORDS))
        if len(words) and not use & PERHAPS_DATES:
            # That makes it text, whatever else it holds.
            self._note(self.kinds, "other", words)
            return
        self._rest = _distinct(values, use)
        words = self._take("word", self._rest.is_in(MISSING_WORDS))
        self._note(self.traits, "rare word", words.filter(~words.is_in(USUAL_MISSING_WORDS)))
        if form is not None:
            self._take_formatted(form)
        if use & PERHAPS_DATES:
            days = self._rest.filter(self._rest.str.contains(r"^[0-9]{8}(\.0)?$"))
            self._take_dates("compact", days, date_forms.PLAIN_FORMS["compact"], "no such compact day")
        if use & (Use.CODE | Use.TEXT):
            self._note_twins()
        self._take_numbers()
        if len(self._rest):
            self._take("flag", self._rest.str.to_lowercase().is_in(["true", "false"]))
            self._take_written_dates()
            self._note(self.kinds, "other", self._rest)

    def _take_formatted(self, form: DateFormat) -> None:
        days = date_forms.without_clock(self._rest)
        dates = date_forms.read_in(days, form)
        self._note(self.traits, "clock", self._rest.filter((days != self._rest) & dates.is_not_null()))
        if form.has_short_year and form.first_year is None:
            self._note(self.traits, "far year", self._rest.filter(dates.dt.year() >= 2030))
        self._take("formatted", dates.is_not_null())

    def _note_twins(self) -> None:
        """Codes such as 250.1 and 250.10. But 1.0 is only pandas' way of writing 1."""
        numbers = self._rest.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        is_whole = numbers == numbers.floor()
        if not is_whole.all() and (twins := numbers.is_duplicated() & (~is_whole | (numbers >= 100))).any():
            self._note(self.traits, "twins", self._rest.filter(numbers == numbers.filter(twins)[0]))

    def _take_numbers(self) -> None:
        for kind, pattern in KINDS_OF_NUMBER.items():
            if len(self._rest):
                taken = self._take(kind, self._rest.str.contains(pattern))
                for size, starts_so in SIZES.items() if kind in _MARKED_FORMS else ():
                    self._note(self.traits, size, taken.filter(taken.str.contains(starts_so)))
                self._note(self.traits, "long minus", taken.filter(taken.str.starts_with("\u2212")))
        self._take("padded", self._rest.str.contains(r"^[+-]?0[0-9][0-9.,]*$") & ~self._rest.str.contains(r"\..*\."))
        is_whole = self._rest.str.contains(r"^[+-]?[0-9]+$")
        self._take("long", is_whole & self._rest.cast(pl.Int64, strict=False).is_null())
        self._take("wide whole", self._rest.str.contains(r"^[+-]?[0-9]+$"))
        self._take("other number", self._rest.cast(pl.Float64, strict=False).is_not_null())

    def _take_written_dates(self) -> None:
        whole = self._rest
        is_iso = whole.str.contains(ISO_DATE)
        whole_iso, whole = whole.filter(is_iso), whole.filter(~is_iso)
        self._note(self.traits, "clock", whole_iso.filter(whole_iso.str.len_bytes() > 10))
        self._rest = whole_iso.str.head(10).unique(maintain_order=True)
        dates = self._rest.str.to_date("%Y-%m-%d", strict=False)
        day, is_real = dates.dt.day(), dates.dt.year() < 9999
        self._note(self.traits, "late day", self._rest.filter((day > 12) & is_real))
        self._note(self.traits, "early day", self._rest.filter((day <= 12) & (day != dates.dt.month())))
        self._take("iso", dates.is_not_null())
        self._note(self.kinds, "no such day", self._rest)

        days = date_forms.without_clock(whole)
        self._note(self.traits, "clock", whole.filter(days != whole))
        self._rest = days.unique(maintain_order=True)
        for kind, pattern in date_forms.PLAIN_FORMS.items():
            self._take_dates(kind if kind != "compact" else "compact with clock", self._rest, pattern, "no such day")
        for divider in date_forms.DIVIDERS:
            self._take_in_either_order(divider)
        self._take("short year", self._rest.str.contains(date_forms.SHORT_YEAR))

    def _take_dates(self, kind: str, among: pl.Series, pattern: str, otherwise: str) -> None:
        shaped = among.filter(among.str.contains(pattern))
        if len(shaped):
            exists = date_forms.read_as(shaped, pattern).is_not_null()
            self._note(self.kinds, kind, shaped.filter(exists))
            self._note(self.kinds, otherwise, shaped.filter(~exists))
            self._rest = self._rest.filter(~self._rest.str.contains(pattern))

    def _take_in_either_order(self, divider: str) -> None:
        is_shaped = self._rest.str.contains(date_forms.numeric_form(divider, day_first=True))
        shaped, self._rest = self._rest.filter(is_shaped), self._rest.filter(~is_shaped)
        if len(shaped):
            one, other = (
                date_forms.read_as(shaped, date_forms.numeric_form(divider, first)) for first in (True, False)
            )
            for kind, fits in {
                f"day first {divider}": one.is_not_null() & other.is_null(),
                f"month first {divider}": one.is_null() & other.is_not_null(),
                f"either order {divider}": one != other,
                f"same either way {divider}": one == other,
                "no such day": one.is_null() & other.is_null(),
            }.items():
                self._note(self.kinds, kind, shaped.filter(fits))
            if (one.is_null() == other.is_null()).all():
                self._note(self.traits, f"unproved {divider}", shaped.filter(one != other))

    def _take(self, kind: str, fits: pl.Series) -> pl.Series:
        if not fits.any():
            return self._rest.clear()
        taken, self._rest = self._rest.filter(fits), self._rest.filter(~fits)
        self._note(self.kinds, kind, taken)
        return taken

    def _note(self, found: dict[str, Seen], kind: str, values: pl.Series) -> None:
        if len(values):
            old = found.get(kind, Seen(0, (), self._origin))
            examples = (*old.examples, *values.head(_FIRST_LOOK).unique(maintain_order=True).head(MOST_EXAMPLES))[
                :MOST_EXAMPLES
            ]
            found[kind] = Seen(old.count + len(values), examples, self._origin)
