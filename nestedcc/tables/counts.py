"""Check a caller's counts and convert them to arrays."""

from typing import Any

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError

# Above this value, a double can no longer represent every whole number.
_MAX_COUNT = 2.0**53


def as_counts(dimensions: int = 1, /, **counts: Any) -> list[Floats]:
    """Convert the named counts to arrays that have this many dimensions, and check that all have the same shape.

    The counts need not be whole numbers, because expected counts are not.
    """
    arrays = {name: _as_array(name, values, dimensions) for name, values in counts.items()}
    (first, reference), *others = arrays.items()
    for name, array in others:
        if array.shape != reference.shape:
            shapes = [" by ".join(map(str, item.shape)).removesuffix(" by 1") for item in (reference, array)]
            raise InputError(
                f"{first} has {shapes[0]} entries, but {name} has {shapes[1]}. Give the same strata or levels in "
                "each, with 0 for an empty cell."
            )
    return list(arrays.values())


def are_whole(*counts: Floats) -> bool:
    return not any((array % 1).any() for array in counts)


def check_whole(needed_by: str, *counts: Floats) -> None:
    """Raise InputError if any count is a fraction. `needed_by` names the function or option for the message."""
    if not are_whole(*counts):
        raise InputError(f"{needed_by} needs whole numbers, but some counts are fractions. Give the observed counts.")


def _as_array(name: str, values: Any, dimensions: int) -> Floats:
    """Convert one argument to an array of numbers from 0 up, and add trailing axes until it has enough dimensions."""
    form = "a number, or a sequence of numbers" + ", or of such sequences" * (dimensions > 1)
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO" or (array.dtype == object and str in set(map(type, array.flat))):
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} cannot be read as counts. Give {form}.") from None
    if array.ndim > dimensions:
        raise InputError(f"{name} has {array.ndim} dimensions. Give {form}.")
    if (wrong := ~((array >= 0) & (array <= _MAX_COUNT))).any():
        shown = "a missing value" if np.isnan(value := array[wrong][0]) else f"{value:g}"
        raise InputError(f"{name} holds {shown}. Give numbers from 0 up, with 0 for an empty cell.")
    return array.reshape(array.shape + (1,) * (dimensions - array.ndim))
