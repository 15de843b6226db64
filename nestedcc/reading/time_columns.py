"""Convert time columns to dates or numbers, and then to doubles. As a double, a date is days since 1970."""

import numpy as np
import polars as pl

from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError
from nestedcc.reading.inference.text_types import first_unparsed, infer_type
from nestedcc.reading.values import is_all_missing, is_dated, to_float64


def dates_or_numbers(column: pl.Series, key: str, where: str = "under [columns]") -> pl.Series:
    """Convert a time column to plain dates or to numbers, or raise an InputError.

    Args:
        column: The times.
        key: The study key that names the column, for the error.
        where: The phrase that tells the user where to write a conversion.
    """
    if column.dtype == pl.String:
        column = infer_type(column)
    if is_dated(column):
        return column.dt.date()
    if column.dtype.is_numeric():
        return column
    if column.dtype == pl.Duration:
        return column.dt.total_days(fractional=True)
    if is_all_missing(column):
        return column.cast(pl.Float64)
    raise InputError(
        f"{key} needs dates or numbers, but {column.name!r} holds values such as {first_unparsed(column)!r}. "
        f"Write dates as 2010-01-31 and numbers as 1234.5, or convert the column {where}.",
        key=key,
        column=column.name,
    )


def as_numbers(column: pl.Series) -> Floats:
    """Convert dates or numbers to doubles, with NaN for missing values."""
    column = to_float64(column.to_physical())
    # Where it can, numpy converts several times faster than polars.
    if column.has_nulls() or column.dtype not in (pl.Int8, pl.Int16, pl.Int32, pl.Int64):
        column = column.cast(pl.Float64)
    return column.to_numpy().astype(np.float64, copy=False)
