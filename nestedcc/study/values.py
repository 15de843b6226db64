"""Define and validate the types of value that the keys of a study take."""

import re
import sys
from collections.abc import Callable, Mapping
from datetime import date, datetime
from numbers import Integral, Real
from os import PathLike, fspath
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from nestedcc.study.durations import whole_days


def is_whole(value: Any) -> bool:
    """Return whether a value is an integer. Booleans do not count."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def _number(value: Any) -> int | float | None:
    """Convert a finite real number to a plain int or float. Return None for anything else, including booleans."""
    largest = sys.float_info.max
    if isinstance(value, bool) or not isinstance(value, Real) or value < -largest or not value <= largest:
        return None
    return int(float(value)) if is_whole(value) else float(value)


def _integer(minimum: int | None, complaint: str) -> Callable[[Any], int]:
    """Make a validator of whole numbers from `minimum` up. Its error is the value followed by `complaint`."""

    def validate(value: Any) -> int:
        if not is_whole(value) or (minimum is not None and value < minimum):
            raise ValueError(f"{value!r} {complaint}")
        return int(value)

    return validate


_seed = _integer(None, "is not a whole number. Write one without quotes, such as 2024.")
_count = _integer(0, "is not a count. Write a whole number from 0 up, without quotes.")
_per_level = _integer(1, "is not a number of members. Write a whole number from 1 up.")
_control_count = _integer(1, 'is not a number of controls. Write a whole number from 1 up, or "all".')


def _controls(value: Any) -> int | str:
    """Validate a number of controls, or "all"."""
    return "all" if value == "all" else _control_count(value)


def _duration(value: Any) -> float | str:
    """Validate a duration: a number from 0 up, or text such as "1y"."""
    if isinstance(value, str):
        whole_days(value)
        return value
    number = _number(value)
    if number is None or number < 0:
        raise ValueError(f'{value!r} is not a duration. Write a number from 0 up or, with dates, text like "1y".')
    return number


def _moment(value: Any) -> float | date:
    """Validate a point in time: a date, a date as ISO text, or a number."""
    if isinstance(value, datetime):
        return value.date()
    if isinstance(value, date):
        return value
    if isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value):
        return date.fromisoformat(value)
    number = _number(value)
    if number is None:
        raise ValueError(f"{value!r} is not a time. Write a date such as 2005-01-01, or a number.")
    return number


def _level(value: Any) -> float:
    """Validate a confidence level."""
    number = _number(value)
    if number is None or not 0 < number < 1:
        raise ValueError(f"{value!r} is not a confidence level. Write a fraction such as 0.95.")
    return number


def _names(value: Any) -> tuple[str, ...]:
    """Validate one column name or a list of them, and remove duplicates."""
    names = (value,) if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) and name for name in names):
        raise ValueError(f'{value!r} does not name columns. Write "a" or ["a", "b"].')
    return tuple(dict.fromkeys(names))


def _text_or_list(value: Any) -> str | tuple[str, ...]:
    """Validate one text value, or a list of them. None of them may be empty."""
    items = [value] if isinstance(value, str) else value
    if not (isinstance(items, list | tuple) and items and all(isinstance(item, str) and item for item in items)):
        raise ValueError(f'{value!r} is neither text nor a list of text. Write "a" or ["a", "b"].')
    return value if isinstance(value, str) else tuple(dict.fromkeys(items))


def _join_columns(value: Any) -> dict[str, str]:
    """Validate the columns of a join, and map each column of the records to that of the look-up table."""
    names = value if isinstance(value, Mapping) else {name: name for name in _names(value)}
    if not (names and all(isinstance(name, str) and name for pair in names.items() for name in pair)):
        raise ValueError(f'{value!r} does not name columns. Write "a", ["a", "b"] or {{ a = "its name there" }}.')
    return dict(names)


def _codes(value: Any) -> tuple[str, ...] | str:
    """Validate a list of codes. A single text value that looks like a path is returned as the path of a code list."""
    value = _path(value)
    if isinstance(value, str) and re.search(r"[/\\]|\.([A-Za-z]{2,7}|(?i:sas7bdat))$", value):
        return value
    codes = value if isinstance(value, list | tuple) else [value]
    if not codes:
        raise ValueError("the list is empty. Name some codes. Without this key, every record is selected.")
    for code in codes:
        if not (is_whole(code) or (isinstance(code, str) and code.strip())):
            # Decimal numbers are rejected, because the code 250.10 would become 250.1.
            raise ValueError(f'{code!r} is not a code. Write codes in quotes, such as ["I63*", "250.1"].')
    return tuple(dict.fromkeys(str(code).strip() for code in codes))


def _subcohort(value: Any) -> int | float | str:
    """Validate a subcohort: a sampling fraction, a count, or the name of a column."""
    number = _number(value)
    if (isinstance(value, str) and value) or (number is not None and number > 0 and (is_whole(value) or number <= 1)):
        return value if number is None else number
    hint = "Write a fraction such as 0.05, a count such as 500 (not 500.0), or the name of a 0/1 column."
    raise ValueError(f"{value!r} is not a subcohort. {hint}")


def _time_on_scale(value: Any) -> float | date | str:
    """Validate a time on the study's time scale: a number, a date, or a duration such as "5y"."""
    return _duration(value) if isinstance(value, str) and "-" not in value else _moment(value)


def _times_on_scale(value: Any) -> tuple[float | date | str, ...]:
    """Validate one time on the study's time scale, or a list of them."""
    if not (times := value if isinstance(value, list | tuple) else [value]):
        raise ValueError("the list is empty. Give the times at which to estimate the risk, such as [5, 10].")
    return tuple(map(_time_on_scale, times))


def _profiles(value: Any) -> dict[str, dict[str, Any]]:
    """Validate covariate profiles, and return them by name.

    `value` is one profile, a list of profiles, or a mapping from names to profiles. A profile without a name is named
    after its values, such as "exposed = 1".
    """
    is_named = isinstance(value, Mapping) and any(isinstance(item, Mapping) for item in value.values())
    rows = list(value.values()) if is_named else [value] if isinstance(value, Mapping) else value
    if not (isinstance(rows, list | tuple) and rows and all(isinstance(row, Mapping) and row for row in rows)):
        raise ValueError(f"{value!r} is not a list of profiles. Example: [{{ exposed = 0 }}, {{ exposed = 1 }}].")
    for cell in (cell for row in rows for cell in row.values()):
        if not (isinstance(cell, str | bool | date) or _number(cell) is not None):
            raise ValueError(f"{cell!r} cannot be the value of a column. Write a number, or text in quotes.")
    names = value if is_named else [", ".join(f"{key} = {cell}" for key, cell in row.items()) for row in rows]
    return dict(zip(names, map(dict, rows), strict=True))


def _path(value: Any) -> Any:
    """Convert a path object to text, and leave any other value unchanged."""
    return fspath(value) if isinstance(value, PathLike) else value


Text = Annotated[str, Field(min_length=1)]
PathText = Annotated[Text, BeforeValidator(_path)]
Seed = Annotated[int, BeforeValidator(_seed)]
Controls = Annotated[int | Literal["all"], BeforeValidator(_controls)]
Count = Annotated[int, BeforeValidator(_count)]
Codes = Annotated[tuple[str, ...] | str, BeforeValidator(_codes)]
Duration = Annotated[int | float | str, BeforeValidator(_duration)]
Moment = Annotated[int | float | date, BeforeValidator(_moment)]
Level = Annotated[float, BeforeValidator(_level)]
Names = Annotated[tuple[str, ...], BeforeValidator(_names)]
JoinColumns = Annotated[dict[str, str], BeforeValidator(_join_columns)]
TextOrList = Annotated[str | tuple[str, ...], BeforeValidator(_text_or_list)]
Subcohort = Annotated[int | float | str, BeforeValidator(_subcohort)]
PerLevel = Annotated[int, BeforeValidator(_per_level)]
TimeOnScale = Annotated[int | float | date | str, BeforeValidator(_time_on_scale)]
TimesOnScale = Annotated[tuple[int | float | date | str, ...], BeforeValidator(_times_on_scale)]
Profiles = Annotated[dict[str, dict[str, Any]], BeforeValidator(_profiles)]
