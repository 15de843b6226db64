"""How a study uses each column. The use decides between two possible readings of the same cells."""

from collections.abc import Iterable, Mapping
from enum import Flag, auto
from typing import TypeAlias


class Use(Flag):
    """The ways in which a study can use a column. They combine as flags.

    Attributes:
        ID: Identifies people or sets.
        CODE: Is a matching variable or a factor, so that 250.1 differs from 250.10.
        TEXT: Is passed to an SQL text function, and so must stay as it is written.
        NUMBER: Is a quantity, and never a date.
        COMPARED: Is tested for equality with another column, which may hold dates.
        ORDERED: Is ordered or subtracted, which works for dates and numbers but not for their text.
        TIME: Is expected to hold dates, if the study has any.
        ADDED: Is part of a sum or a difference. For dates in digits, such as 20100131, the result would not be days.
        DIGITS: Is used in arithmetic on the digits of a date such as 20100131, in which one year is 10000.
        TERM: Is named in a formula, which does not accept dates.
        ZONED: Is converted to another time zone by the study's SQL.
    """

    NONE = 0
    ID = auto()
    CODE = auto()
    TEXT = auto()
    NUMBER = auto()
    COMPARED = auto()
    ORDERED = auto()
    TIME = auto()
    ADDED = auto()
    DIGITS = auto()
    TERM = auto()
    ZONED = auto()


Uses: TypeAlias = Mapping[str, Use]

COMPUTED = Use.NUMBER | Use.ORDERED | Use.TIME
MAYBE_DATES = Use.COMPARED | Use.ORDERED | Use.TIME


def merge_uses(*groups: Uses | Iterable[tuple[str, Use]]) -> dict[str, Use]:
    """Combine several sets of uses, so that each column has all of its uses."""
    union: dict[str, Use] = {}
    for uses in groups:
        for name, use in uses.items() if isinstance(uses, Mapping) else uses:
            union[name] = union.get(name, Use.NONE) | use
    return union


def needs_local_dates(use: Use) -> bool:
    """Check whether a column with this use is taken for dates as it is, without a conversion of its time zone."""
    return bool(use & MAYBE_DATES) and Use.ZONED not in use
