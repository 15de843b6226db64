"""The key date_format, as a pattern. Its notation is that of strptime, which R, Python and SQL share."""

import re
from dataclasses import dataclass
from datetime import date

from nestedcc.core.errors import InputError

# Day 0 of each program that counts days. Excel's is so for all dates from March 1900, since it has a 29 February 1900.
DAY_ZERO = {"excel": date(1899, 12, 30), "excel-1904": date(1904, 1, 1), "sas": date(1960, 1, 1)}
DAY_ZERO["stata"] = DAY_ZERO["sas"]

# For values that only look like dates.
NO_DATES = "none"

_PARTS = {
    "Y": ("year", "[0-9]{4}"),
    "y": ("year", "[0-9]{2}"),
    "m": ("month", "[0-9]{1,2}"),
    "b": ("month", "[A-Za-z]{3,9}"),
    "B": ("month", "[A-Za-z]{3,9}"),
    "d": ("day", "[0-9]{1,2}"),
    "H": ("hour", "[0-9]{1,2}"),
    "I": ("hour", "[0-9]{1,2}"),
    "M": ("minute", "[0-9]{2}"),
    "S": ("second", "[0-9]{2}"),
    "p": ("noon", "[AaPp][Mm]"),
    "f": ("fraction", "[0-9]+"),
    "z": ("zone", "Z|[+-][0-9]{2}:?[0-9]{2}"),
}
_CLOCK = re.compile(r"(?:[T:]|,? +)%[HI][:.]%M.*", re.S)
_LONGEST = 100


@dataclass(frozen=True)
class DateFormat:
    """`pattern` has groups named year, month and day. A format of digits alone has a `width`.

    A year of two digits lies in the hundred years from `first_year`, if that is given.
    """

    text: str
    pattern: str = ""
    width: int | None = None
    has_short_year: bool = False
    first_year: int | None = None
    day_zero: date | None = None

    @property
    def fits_numbers(self) -> bool:
        return self.day_zero is not None or self.width is not None


def parse_date_format(text: str) -> DateFormat:
    if text == NO_DATES:
        return DateFormat(text)
    if text.lower() in DAY_ZERO:
        return DateFormat(text, day_zero=DAY_ZERO[text.lower()])
    problem = InputError(
        f'{text!r} is not a date format. Write the day, month and year once each, as in "%d/%m/%Y", "%m/%d/%Y", '
        f'"%d%b%Y" or "%d.%m.%y (1925-2024)"; or, for counted days, one of {", ".join(DAY_ZERO)}.'
    )
    if len(text) > _LONGEST or not text.isprintable():
        raise problem
    form, first_year = text.strip(), None
    if years := re.fullmatch(r"(.*?) *\(([12][0-9]{3}) *- *([12][0-9]{3})\)", form):
        form, first_year = years[1], int(years[2])
        if "%y" not in form or int(years[3]) != first_year + 99:
            raise InputError(f"In {text!r}, the brackets need %y, and a span of a hundred years, such as (1925-2024).")
    # A time of day may follow any date, so it need not be described.
    pieces = re.findall(r"%.?|[^%]", _CLOCK.sub("", form))
    parts = [_PARTS.get(piece[1:]) for piece in pieces if piece[0] == "%"]
    names = [part[0] for part in parts if part]
    if None in parts or len(set(names)) < len(names) or not {"year", "month", "day"} <= set(names):
        raise problem
    is_digits = all(piece in ("%Y", "%y", "%m", "%d", "%H", "%M", "%S") for piece in pieces)

    def pattern_of(piece: str) -> str:
        if piece[0] != "%":
            return f"\\x{{{ord(piece):x}}}"
        name, digits = _PARTS[piece[1]]
        return f"(?P<{name}>{digits.replace('{1,2}', '{2}') if is_digits else digits})"

    return DateFormat(
        text,
        pattern=f"^{''.join(map(pattern_of, pieces))}$",
        width=2 * len(pieces) + 2 * ("%Y" in pieces) if is_digits else None,
        has_short_year="%y" in pieces,
        first_year=first_year,
    )
