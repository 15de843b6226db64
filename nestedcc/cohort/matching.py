"""Encode matching variables as numbers: strata for exact matching, and values and widths for calipers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.core.threads import chunks, in_parallel
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.values import check_scalar, is_all_missing, is_dated, warn_if_values_are_similar
from nestedcc.study.durations import in_units
from nestedcc.study.sampling_keys import Matching

# In floating point, 25.1 - 24.1 exceeds 1. This tolerance keeps the limits of a caliper inside it.
_TOLERANCE = 1e-12
_USUAL_YEARS = 5
_SMALL_RANGE, _ROWS_FOR_LEVELS = 1 << 22, 50_000


@dataclass(frozen=True)
class Caliper:
    """A caliper matches people whose `values` differ by at most `width`."""

    values: Floats
    width: float

    def around(self, spells: Integers) -> tuple[Floats, Floats]:
        """Return the lowest and the highest value that match each of these spells."""
        centre = self.values[spells]
        radius = self.width + _TOLERANCE * (np.abs(centre) + self.width)
        return centre - radius, centre + radius


def read_calipers(frame: pl.DataFrame, matching: Matching) -> list[Caliper]:
    """Read the calipers, each with a value for every row of the frame.

    They are returned in alphabetical order of their names, because the first of them orders the draw.
    """
    calipers = []
    for name in sorted(matching.caliper, key=lambda name: (name.encode().lower(), name.encode())):
        column, width = dates_or_numbers(frame[name], "caliper"), matching.caliper[name]
        values = as_numbers(column)
        if np.isinf(values).any():
            message = f"The caliper column {name!r} holds an infinite value. Correct it, or make it a missing value."
            raise InputError(message, key=f"caliper.{name}")
        dated = is_dated(column) or is_all_missing(column)
        if is_dated(column) and not isinstance(width, str) and 0 < width <= _USUAL_YEARS:
            hint = f'For years, write "{width:g}y". To confirm days, write "{width:g}d".'
            warn("time_in_days.caliper", hint, f"sampling.caliper.{name}", column=name, width=f"{width:g}")
        calipers.append(Caliper(values, in_units(width, dated=dated, key=f"caliper.{name}")))
    return calipers


def strata_of(frame: pl.DataFrame, names: Sequence[str]) -> Integers:
    """Number the strata formed by these columns, and return each row's stratum, or -1 if any value is missing.

    The numbers are small. They follow the order of the values, so that sums over strata do not depend on the order of
    the rows.
    """
    stratum: Integers = np.zeros(frame.height, np.int32)
    missing = np.zeros(frame.height, np.bool_)
    for name, codes in zip(names, in_parallel(lambda name: _codes(frame[name]), names), strict=True):
        count = int(codes.max()) + 1
        stratum = stratum.astype(np.int32 if (int(stratum.max()) + 1) * count < 2**31 else np.int64, copy=False)
        stratum *= count
        stratum += codes
        if stratum.max() >= _SMALL_RANGE:
            stratum = ranks_of(stratum)
        if frame[name].has_nulls():
            missing |= frame[name].is_null().to_numpy()
    stratum[missing] = -1
    return stratum.astype(np.int32, copy=False)


def matching_strata(frame: pl.DataFrame, names: Sequence[str]) -> Integers:
    """Return the strata as `strata_of` does, and warn about text values that differ only by case or spaces."""
    for name in names:
        if frame[name].dtype == pl.String:
            frame = frame.with_columns(coded := _as_levels(frame[name]))
            warn_if_values_are_similar(coded.dtype.categories.alias(name), "strata")  # type: ignore[attr-defined]
    return strata_of(frame, names)


def ranks_of(values: Floats | Integers) -> Integers:
    """Map values to small non-negative integers that keep their order and their ties."""
    if float(values.max()) - float(values.min()) < _SMALL_RANGE and (
        values.dtype.kind != "f" or (np.rint(values) == values).all()
    ):
        return np.asarray(values - values.min(), np.int32)
    return np.unique(values, return_inverse=True)[1]


def _as_levels(text: pl.Series) -> pl.Series:
    """Convert text to an Enum with sorted levels. A sample of rows is tried first, as it usually has every level."""
    for rows in (text.gather_every(len(text) // _ROWS_FOR_LEVELS + 1), text):
        kind = pl.Enum(rows.unique().drop_nulls().sort())
        parts = chunks(len(text), _SMALL_RANGE // 8) or [slice(0)]
        coded = pl.concat(in_parallel(partial(_cast, text, kind), parts))
        if coded.null_count() == text.null_count():
            break
    return coded


def _cast(text: pl.Series, kind: pl.Enum, part: slice) -> pl.Series:
    return text[part].cast(kind, strict=False)


def _codes(column: pl.Series) -> Integers:
    """Encode one matching column as small integers in the order of its values. A time of day is ignored."""
    check_scalar(column, "Matching")
    if is_dated(column):
        column = column.dt.date()
    if column.dtype == pl.String:
        column = _as_levels(column)
    column = column.to_physical().fill_null(strategy="zero")
    if column.dtype.is_float():
        return ranks_of(column.cast(pl.Float64).to_numpy())
    if column.dtype in (pl.UInt64, pl.Int128, pl.UInt128):
        column = column.rank("dense")
    values = column.to_numpy()
    return ranks_of(values.astype(np.int32) if values.itemsize < 4 else values.astype(np.int64, copy=False))
