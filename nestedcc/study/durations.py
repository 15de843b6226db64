"""Parse durations. A duration is a number in its column's units or, for dates, text such as "30d" or "5y"."""

import math
import re
from fractions import Fraction

from nestedcc.core.errors import InputError

_YEAR = Fraction(36525, 100)
DAYS_IN_A_YEAR = float(_YEAR)
_DAYS = {"d": Fraction(1), "w": Fraction(7), "m": _YEAR / 12, "y": _YEAR}
_PART = re.compile(r"\s*([0-9]{1,9}(?:\.[0-9]{1,12})?)\s*([dwmy])\s*")


def whole_days(text: str) -> int:
    """Convert text such as "1y6m" to a whole number of days, rounding halves up.

    The parts are added as exact fractions, so that a total such as 2 * 365.25 is exactly half way between two days.
    """
    parts = _PART.findall(text.lower())
    if not parts or _PART.sub("", text.lower()):
        hint = 'Write a number without quotes or, for dates, text such as "30d", "2w", "6m" or "5y".'
        raise InputError(f"{text!r} is not a duration. {hint}")
    return math.floor(sum(Fraction(number) * _DAYS[unit] for number, unit in parts) + Fraction(1, 2))


def in_units(duration: float | str, *, dated: bool, key: str) -> float:
    """Convert a duration to the units of its column, which are days if the column holds dates (`dated`)."""
    if not isinstance(duration, str):
        return float(duration)
    if not dated:
        cause = f"{key} is {duration!r}, but it applies to plain numbers, whose unit is unknown."
        raise InputError(f"{cause} Write a number in the column's own units, without quotes.", key=key)
    return float(whole_days(duration))


def unit_length(unit: str | None, *, dated: bool, key: str) -> float:
    """Return the number of days in a unit such as "y", without rounding. Without a unit, lengths are not converted."""
    if unit is not None and not dated:
        cause = f"{key} is {unit!r}, but the times are plain numbers, whose unit is unknown."
        raise InputError(f"{cause} Remove it, and the result is in the times' own unit.", key=key)
    return float(_DAYS[unit or "d"])
