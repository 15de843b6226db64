"""Durations: a number in the column's units or, with dates, text such as "30d" or "5y"."""

import math
import re
from fractions import Fraction

from nestedcc.core.errors import InputError

_YEAR = Fraction(36525, 100)
DAYS_IN_A_YEAR = float(_YEAR)
_DAYS = {"d": Fraction(1), "w": Fraction(7), "m": _YEAR / 12, "y": _YEAR}
_PART = re.compile(r"\s*([0-9]{1,9}(?:\.[0-9]{1,12})?)\s*([dwmy])\s*")


def whole_days(text: str) -> int:
    """The total of parts such as "1y6m", rounded half up. Fractions keep 2 * 365.25 exactly on the half."""
    parts = _PART.findall(text.lower())
    if not parts or _PART.sub("", text.lower()):
        raise InputError(
            f'{text!r} is not a duration. Write a number without quotes or, with dates, "30d", "2w", "6m" or "5y".'
        )
    return math.floor(sum(Fraction(number) * _DAYS[unit] for number, unit in parts) + Fraction(1, 2))


def in_units(duration: float | str, *, dated: bool, key: str) -> float:
    """A duration in the units of its column, which are days if that holds dates."""
    if not isinstance(duration, str):
        return float(duration)
    if not dated:
        raise InputError(
            f"{key} is {duration!r}, but it applies to plain numbers, whose unit is unknown. "
            "Write a number in the column's own units, without quotes.",
            key=key,
        )
    return float(whole_days(duration))
