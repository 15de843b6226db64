"""A caller's counts as arrays."""

from typing import Any

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError

# Beyond this, doubles no longer hold every whole number.
_LARGEST = 2.0**53


def as_counts(dimensions: int = 1, /, **given: Any) -> list[Floats]:
    """Each with that many dimensions, and all of one shape. They need not be whole: expected counts are not."""
    arrays = {name: _as_array(name, values, dimensions) for name, values in given.items()}
    (first, model), *others = arrays.items()
    for name, array in others:
        if array.shape != model.shape:
            shapes = [" by ".join(map(str, own.shape)).removesuffix(" by 1") for own in (model, array)]
            raise InputError(
                f"{first} has {shapes[0]} entries, but {name} has {shapes[1]}. Give the same strata or levels in "
                "each, with 0 for an empty cell."
            )
    return list(arrays.values())


def are_whole(*counts: Floats) -> bool:
    return not any((own % 1).any() for own in counts)


def check_whole(user: str, *counts: Floats) -> None:
    if not are_whole(*counts):
        raise InputError(f"{user} needs whole numbers, and some counts are fractions. Give the counts as observed.")


def _as_array(name: str, values: Any, dimensions: int) -> Floats:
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
    if (wrong := ~((array >= 0) & (array <= _LARGEST))).any():
        shown = "an empty value" if np.isnan(value := array[wrong][0]) else f"{value:g}"
        raise InputError(f"{name} holds {shown}. Give numbers from 0 up, with 0 for an empty cell.")
    return array.reshape(array.shape + (1,) * (dimensions - array.ndim))
