"""Profile the kinds of value in a column. Profiles of parts can be merged, so a table need not fit in memory."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import polars as pl

from nestedcc.reading.inference import date_parsing
from nestedcc.reading.inference.date_formats import DateFormat
from nestedcc.reading.inference.number_forms import KINDS_OF_NUMBER, SIZES
from nestedcc.reading.inference.text_types import ISO_DATE
from nestedcc.reading.missing_words import MISSING_WORDS, USUAL_MISSING_WORDS
from nestedcc.reading.uses import MAYBE_DATES, Use
from nestedcc.reading.values import as_text

MAX_EXAMPLES = 4
_SAMPLE_SIZE = 1_000
_FIRST_COMPACT, _LAST_COMPACT = 17_000_101, 99_999_999
_MAX_SORTED = 200_000
_NEITHER_NUMBER_NOR_DATE = r"^([A-Za-z]{1,2}[0-9]|[^0-9]*$)"
_TYPED_WORDS = r"(?i)^(true|false|[+-]?(inf|infinity|nan))$"
_UNGROUPED_KINDS = {"whole", "point", "comma"}


@dataclass(frozen=True)
class Occurrences:
    """The values of one kind in a column.

    Attributes:
        count: The number of distinct values, summed over the parts of the table.
        examples: The first few values.
        origin: The file that holds the first value.
    """

    count: int
    examples: tuple[str, ...]
    origin: str

    def __str__(self) -> str:
        return repr(self.examples[0])


@dataclass(frozen=True)
class ColumnProfile:
    """A summary of a column's values, from which its type is inferred.

    Attributes:
        kinds: The values of each kind. Every value is of exactly one kind.
        traits: The values with each trait. A value may have any number of traits.
        is_text: Whether the column is stored as text.
    """

    kinds: dict[str, Occurrences]
    traits: dict[str, Occurrences]
    is_text: bool = False

    def first(self, kinds: Iterable[str]) -> Occurrences | None:
        """Return the values of the first of these kinds that occurs in the column."""
        return next((self.kinds[kind] for kind in kinds if kind in self.kinds), None)

    def count(self, kinds: Iterable[str]) -> int:
        """Count the values of these kinds."""
        return sum(self.kinds[kind].count for kind in kinds if kind in self.kinds)

    def covers(self, other: "ColumnProfile") -> bool:
        """Check whether this profile has every kind and every trait of another."""
        return other.kinds.keys() <= self.kinds.keys() and other.traits.keys() <= self.traits.keys()

    def other_kinds(self, kinds: Iterable[str]) -> list[str]:
        """List the kinds in the column other than these, ignoring words for a missing value."""
        known = {"word", *kinds}
        return [kind for kind in self.kinds if kind not in known]


def merge_profiles(profiles: Iterable[ColumnProfile]) -> ColumnProfile:
    """Merge the profiles of the parts of one column."""
    parts = list(profiles)
    merged = ColumnProfile({}, {}, any(part.is_text for part in parts))
    for part in parts:
        for total, more in ((merged.kinds, part.kinds), (merged.traits, part.traits)):
            for kind, new in more.items():
                old = total.get(kind, Occurrences(0, (), new.origin))
                examples = tuple(dict.fromkeys(old.examples + new.examples))[:MAX_EXAMPLES]
                total[kind] = Occurrences(old.count + new.count, examples, old.origin)
    return merged


def profile_column(
    column: pl.Series, origin: str, use: Use, form: DateFormat | None, takes_partial_dates: bool
) -> ColumnProfile:
    """Profile a column of text, or a column of numbers that may represent dates.

    With `takes_partial_dates`, dates without a day are of the kind "partial", whose count is a number of rows.
    """
    stored = column
    classifier, is_text = _Classifier(origin), column.dtype == pl.String
    if column.dtype.is_numeric():
        largest = column.max()
        could_be_compact = could_be_compact_date(largest)
        if form is None and not (could_be_compact and use & MAYBE_DATES):
            if column.count():
                is_whole = column.dtype.is_integer() or ((column == column.floor()) & (column.abs() < 2**53)).all()
                classifier.kinds["whole" if is_whole else "point"] = Occurrences(1, (str(largest),), origin)
            return ColumnProfile(classifier.kinds, classifier.traits)
        if column.dtype == pl.Float32 and could_be_compact:
            classifier.traits["single precision"] = Occurrences(1, (str(largest).removesuffix(".0"),), origin)
        column = column.unique(maintain_order=True)
        column = as_text(column.cast(pl.Float64) if column.dtype.is_float() else column)
    if column.dtype == pl.String:
        classifier.classify(column.drop_nulls(), use, form, takes_partial_dates and not (form and form.day_zero))
    if partial := classifier.kinds.get("partial"):
        rows = date_parsing.is_partial(date_parsing.strip_time(as_text(stored))).sum()
        classifier.kinds["partial"] = replace(partial, count=int(rows))
    return ColumnProfile(classifier.kinds, classifier.traits, is_text)


def could_be_compact_date(number: object) -> bool:
    """Check whether a number has the size of a date such as 20100131."""
    return isinstance(number, int | float) and _FIRST_COMPACT <= number <= _LAST_COMPACT


def _distinct(values: pl.Series, use: Use) -> pl.Series:
    """Return the distinct values in a fixed order, so that messages are the same in every run."""
    # Measurements are almost all different, so removing duplicates would only waste time.
    fractions = values.head(_SAMPLE_SIZE).unique().str.contains(r"^[^.,]*[.,][0-9]+$|^[0-9.,]*,[0-9.]+$").sum()
    if fractions > 0.8 * _SAMPLE_SIZE and not use & (Use.CODE | Use.TEXT):
        return values
    unique = values.unique()
    return unique.sort() if len(unique) <= _MAX_SORTED else values.unique(maintain_order=True)


class _Classifier:
    """Classifies values by kind. Each step takes the values that it recognises out of those that remain."""

    def __init__(self, origin: str) -> None:
        self.kinds: dict[str, Occurrences] = {}
        self.traits: dict[str, Occurrences] = {}
        self._origin = origin

    def classify(self, values: pl.Series, use: Use, form: DateFormat | None, takes_partial_dates: bool) -> None:
        """Assign each value to a kind, and record its traits."""
        first = values.head(_SAMPLE_SIZE)
        words = first.filter(first.str.contains(_NEITHER_NUMBER_NOR_DATE) & ~first.str.contains(_TYPED_WORDS))
        words = words.filter(~words.is_in(MISSING_WORDS))
        if len(words) and not use & MAYBE_DATES:
            # One such word makes the column text, whatever else it holds.
            self._record(self.kinds, "other", words)
            return
        self._rest = _distinct(values, use)
        words = self._take("word", self._rest.is_in(MISSING_WORDS))
        self._record(self.traits, "rare word", words.filter(~words.is_in(USUAL_MISSING_WORDS)))
        if form is not None:
            self._take_formatted(form)
        if takes_partial_dates:
            self._take_partial_dates()
        if use & MAYBE_DATES:
            days = self._rest.filter(self._rest.str.contains(r"^[0-9]{8}(\.0)?$"))
            self._take_dates("compact", days, date_parsing.PLAIN_FORMS["compact"], "no such compact day")
        if use & (Use.CODE | Use.TEXT):
            self._record_equal_codes()
        self._take_numbers()
        if len(self._rest):
            self._take("flag", self._rest.str.to_lowercase().is_in(["true", "false"]))
            self._take_written_dates()
            self._record(self.kinds, "other", self._rest)

    def _take_formatted(self, form: DateFormat) -> None:
        """Take the values that fit the user's date_format."""
        days = date_parsing.strip_time(self._rest)
        dates = date_parsing.parse_format(days, form)
        self._record(self.traits, "clock", self._rest.filter((days != self._rest) & dates.is_not_null()))
        if form.has_short_year and form.first_year is None:
            self._record(self.traits, "far year", self._rest.filter(dates.dt.year() >= 2030))
        self._take("formatted", dates.is_not_null())

    def _take_partial_dates(self) -> None:
        """Take the dates that lack a day, such as 20100200."""
        candidates = self._rest.filter(self._rest.str.contains(date_parsing.MAYBE_PARTIAL))
        days = date_parsing.strip_time(candidates)
        partial = candidates.filter(is_partial := date_parsing.is_partial(days))
        self._record(self.traits, "clock", candidates.filter(is_partial & (days != candidates)))
        # A column of nothing but values such as 20000000 holds ordinary numbers.
        self._record(self.traits, "known month", partial.filter(~partial.str.contains(r"^[0-9]{4}0000")))
        self._take("partial", self._rest.is_in(partial.implode()))

    def _record_equal_codes(self) -> None:
        """Record codes that are equal as numbers, such as 250.1 and 250.10. But 1.0 is only how pandas writes 1."""
        numbers = self._rest.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        is_whole = numbers == numbers.floor()
        if not is_whole.all() and (twins := numbers.is_duplicated() & (~is_whole | (numbers >= 100))).any():
            self._record(self.traits, "twins", self._rest.filter(numbers == numbers.filter(twins)[0]))

    def _take_numbers(self) -> None:
        for kind, pattern in KINDS_OF_NUMBER.items():
            if len(self._rest):
                taken = self._take(kind, self._rest.str.contains(pattern))
                for size, size_pattern in SIZES.items() if kind in _UNGROUPED_KINDS else ():
                    self._record(self.traits, size, taken.filter(taken.str.contains(size_pattern)))
                self._record(self.traits, "long minus", taken.filter(taken.str.starts_with("\u2212")))
        self._take("padded", self._rest.str.contains(r"^[+-]?0[0-9][0-9.,]*$") & ~self._rest.str.contains(r"\..*\."))
        is_whole = self._rest.str.contains(r"^[+-]?[0-9]+$")
        self._take("long", is_whole & self._rest.cast(pl.Int64, strict=False).is_null())
        self._take("wide whole", self._rest.str.contains(r"^[+-]?[0-9]+$"))
        self._take("other number", self._rest.cast(pl.Float64, strict=False).is_not_null())

    def _take_written_dates(self) -> None:
        """Take the dates in ISO format, and then those in the other recognised formats."""
        is_iso = self._rest.str.contains(ISO_DATE)
        iso, non_iso = self._rest.filter(is_iso), self._rest.filter(~is_iso)
        self._record(self.traits, "clock", iso.filter(iso.str.len_bytes() > 10))
        zoned = iso.filter(iso.str.contains(r"[T ].*[Z+-]"))
        is_utc = zoned.str.contains(r"(Z|\+00(:?00)?)$")
        self._record(
            self.traits, "utc", zoned.filter(is_utc & ~zoned.str.contains(r"^9999|[T ]00:00(:00(\.0+)?)?[Z+]"))
        )
        self._record(self.traits, "offset", zoned.filter(~is_utc))
        self._rest = iso.str.head(10).unique(maintain_order=True)
        dates = self._rest.str.to_date("%Y-%m-%d", strict=False)
        day, is_real = dates.dt.day(), dates.dt.year() < 9999
        self._record(self.traits, "late day", self._rest.filter((day > 12) & is_real))
        self._record(self.traits, "early day", self._rest.filter((day <= 12) & (day != dates.dt.month())))
        self._take("iso", dates.is_not_null())
        self._record(self.kinds, "no such day", self._rest)

        days = date_parsing.strip_time(non_iso)
        self._record(self.traits, "clock", non_iso.filter(days != non_iso))
        self._rest = days.unique(maintain_order=True)
        for kind, pattern in date_parsing.PLAIN_FORMS.items():
            self._take_dates("compact with clock" if kind == "compact" else kind, self._rest, pattern, "no such day")
        for separator in date_parsing.DATE_SEPARATORS:
            self._take_in_either_order(separator)
        self._take("short year", self._rest.str.contains(date_parsing.SHORT_YEAR))

    def _take_dates(self, kind: str, values: pl.Series, pattern: str, invalid_kind: str) -> None:
        """Take the values that match a date pattern, as `kind` if they are real dates and else as `invalid_kind`."""
        matching = values.filter(values.str.contains(pattern))
        if len(matching):
            exists = date_parsing.parse_pattern(matching, pattern).is_not_null()
            self._record(self.kinds, kind, matching.filter(exists))
            self._record(self.kinds, invalid_kind, matching.filter(~exists))
            self._rest = self._rest.filter(~self._rest.str.contains(pattern))

    def _take_in_either_order(self, separator: str) -> None:
        """Take dates such as 31/01/2010, classified by which orders of day and month give a real date."""
        is_match = self._rest.str.contains(date_parsing.numeric_form(separator, day_first=True))
        matching, self._rest = self._rest.filter(is_match), self._rest.filter(~is_match)
        if len(matching):
            dmy = date_parsing.parse_pattern(matching, date_parsing.numeric_form(separator, day_first=True))
            mdy = date_parsing.parse_pattern(matching, date_parsing.numeric_form(separator, day_first=False))
            for kind, fits in {
                f"day first {separator}": dmy.is_not_null() & mdy.is_null(),
                f"month first {separator}": dmy.is_null() & mdy.is_not_null(),
                f"either order {separator}": dmy != mdy,
                f"same either way {separator}": dmy == mdy,
                "no such day": dmy.is_null() & mdy.is_null(),
            }.items():
                self._record(self.kinds, kind, matching.filter(fits))
            if (dmy.is_null() == mdy.is_null()).all():
                self._record(self.traits, f"unproved {separator}", matching.filter(dmy != mdy))

    def _take(self, kind: str, fits: pl.Series) -> pl.Series:
        """Remove the remaining values for which `fits` is true, record them as this kind, and return them."""
        if not fits.any():
            return self._rest.clear()
        taken, self._rest = self._rest.filter(fits), self._rest.filter(~fits)
        self._record(self.kinds, kind, taken)
        return taken

    def _record(self, target: dict[str, Occurrences], kind: str, values: pl.Series) -> None:
        """Add values to one entry of `kinds` or `traits`."""
        if len(values):
            old = target.get(kind, Occurrences(0, (), self._origin))
            new = values.head(_SAMPLE_SIZE).unique(maintain_order=True).head(MAX_EXAMPLES)
            target[kind] = Occurrences(old.count + len(values), (*old.examples, *new)[:MAX_EXAMPLES], self._origin)
