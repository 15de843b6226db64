"""Translate the date_format key into a regular expression. It uses the strptime notation of R, Python and SQL."""

import re
from dataclasses import dataclass
from datetime import date

from nestedcc.core.errors import InputError

# Day 0 of each program that counts days. Excel's holds from March 1900 on, because Excel has a 29 February 1900.
DAY_ZERO = {"excel": date(1899, 12, 30), "excel-1904": date(1904, 1, 1), "sas": date(1960, 1, 1)}
DAY_ZERO["stata"] = DAY_ZERO["sas"]

# Unix time, with the number of each unit in a day.
UNIX_UNITS = {f"unix{unit}": 86_400 * 1000**power for power, unit in enumerate(["", "-ms", "-us", "-ns"])}

# The date_format for values that look like dates but are not.
NO_DATES = "none"

_DIRECTIVES = {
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
_TIME_OF_DAY = re.compile(r"(?:[T:]|,? +)%[HI][:.]%M.*", re.S)
_MAX_LENGTH = 100


@dataclass(frozen=True)
class DateFormat:
    """A parsed date_format.

    Attributes:
        text: The format as the user wrote it.
        pattern: A regular expression with groups named year, month and day.
        width: The number of digits, if the format has nothing but digits.
        has_short_year: Whether the year has two digits.
        first_year: The start of the hundred years in which a two-digit year lies, if it is given.
        day_zero: The origin, if dates are stored as a count of days or of a smaller unit.
        units_per_day: The number of those units in a day.
    """

    text: str
    pattern: str = ""
    width: int | None = None
    has_short_year: bool = False
    first_year: int | None = None
    day_zero: date | None = None
    units_per_day: int = 1

    @property
    def fits_numbers(self) -> bool:
        """Whether dates in this format can be stored as numbers."""
        return self.day_zero is not None or self.width is not None


def parse_date_format(text: str) -> DateFormat:
    """Parse the value of date_format, or raise an InputError if it is not valid."""
    if text == NO_DATES:
        return DateFormat(text)
    if text.lower() in DAY_ZERO:
        return DateFormat(text, day_zero=DAY_ZERO[text.lower()])
    if text.lower() in UNIX_UNITS:
        return DateFormat(text, day_zero=date(1970, 1, 1), units_per_day=UNIX_UNITS[text.lower()])
    error = InputError(
        f'{text!r} is not a date format. Write the day, month and year once each, as in "%d/%m/%Y", "%m/%d/%Y", '
        f'"%d%b%Y" or "%d.%m.%y (1925-2024)". For a count of days or seconds, write one of '
        f"{', '.join([*DAY_ZERO, *UNIX_UNITS])}."
    )
    if len(text) > _MAX_LENGTH or not text.isprintable():
        raise error
    form, first_year = text.strip(), None
    if years := re.fullmatch(r"(.*?) *\(([12][0-9]{3}) *- *([12][0-9]{3})\)", form):
        form, first_year = years[1], int(years[2])
        if "%y" not in form or int(years[3]) != first_year + 99:
            raise InputError(f"In {text!r}, the brackets need %y, and a span of a hundred years, such as (1925-2024).")
    # Any date may be followed by a time of day, so the format need not describe the time.
    pieces = re.findall(r"%.?|[^%]", _TIME_OF_DAY.sub("", form))
    parts = [_DIRECTIVES.get(piece[1:]) for piece in pieces if piece[0] == "%"]
    names = [part[0] for part in parts if part]
    if None in parts or len(set(names)) < len(names) or not {"year", "month", "day"} <= set(names):
        raise error
    is_digits = all(piece in ("%Y", "%y", "%m", "%d", "%H", "%M", "%S") for piece in pieces)

    def pattern_of(piece: str) -> str:
        if piece[0] != "%":
            return f"\\x{{{ord(piece):x}}}"
        name, digits = _DIRECTIVES[piece[1]]
        return f"(?P<{name}>{digits.replace('{1,2}', '{2}') if is_digits else digits})"

    return DateFormat(
        text,
        pattern=f"^{''.join(map(pattern_of, pieces))}$",
        width=2 * len(pieces) + 2 * ("%Y" in pieces) if is_digits else None,
        has_short_year="%y" in pieces,
        first_year=first_year,
    )
