"""Check the plain numbers and choices that the classical methods and the planning functions take."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

from nestedcc.core.errors import InputError, suggest


def number(name: str, value: Any, low: float, high: float, wanted: str) -> float:
    """Check that a value lies strictly between `low` and `high`. `wanted` completes the sentence "Give ..."."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise InputError(f"{name} is {value!r}. Give {wanted}.")
    return float(value)


def fraction(name: str, value: Any, example: float) -> float:
    """Check that a value lies strictly between 0 and 1."""
    return number(name, value, 0, 1, f"a fraction between 0 and 1, such as {example}")


def positive(name: str, value: Any) -> float:
    """Check that a value is a finite number above zero."""
    return number(name, value, 0, math.inf, "a number above zero")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}, which is unknown. {suggest(str(value), choices, 'choices')}")
