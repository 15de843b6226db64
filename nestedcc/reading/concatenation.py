"""Concatenate a column that is split across several files, whose types may differ."""

from collections.abc import Sequence

import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.reading.values import as_text, is_all_missing, is_dated, to_float64


def concat_pieces(pieces: Sequence[tuple[str, pl.Series]], is_id: bool) -> pl.Series:
    """Concatenate the pieces of a column, converting them to a common type.

    Args:
        pieces: The name of each file, with that file's piece of the column.
        is_id: Whether the column holds ids, which must keep every digit.
    """
    if len(pieces) == 1:
        return pieces[0][1]
    if len({piece.dtype for _, piece in pieces}) == 1:
        return pl.concat([piece for _, piece in pieces])
    in_utc = any(getattr(piece.dtype, "time_zone", None) == "UTC" for _, piece in pieces)
    columns = [_widen_type(piece, "UTC" if in_utc else None) for _, piece in pieces]
    # A file in which every value is missing gives no evidence of the column's type.
    dtypes = {piece.dtype: file for piece, (file, _) in zip(columns, pieces, strict=True) if not is_all_missing(piece)}
    for file, piece in pieces if is_id else ():
        if not _keeps_every_digit(piece):
            cause = f"In {file}, the id {piece.name!r} is {piece.dtype}, which cannot hold it exactly."
            raise InputError(f"{cause} Export it as text.")
    if is_id and pl.String in dtypes:
        return pl.concat(map(as_text, columns))
    if len(dtypes) > 1 and not all(dtype.is_numeric() for dtype in dtypes):
        conflict = " but ".join(f"{dtype} in {file}" for dtype, file in dtypes.items())
        raise InputError(f"The column {columns[0].name!r} is {conflict}. Save it with one type in all files.")
    if is_id and any(dtype.is_integer() for dtype in dtypes):
        # As floats, different long integers could become equal.
        columns = [ids.cast(pl.Int64) if _is_whole_float(ids) else ids for ids in columns]
    default_type = next(iter(dtypes), pl.Int64)
    frames = [(column.cast(default_type) if is_all_missing(column) else column).to_frame() for column in columns]
    return pl.concat(frames, how="vertical_relaxed").to_series()


def _widen_type(piece: pl.Series, default_zone: str | None) -> pl.Series:
    """Convert dates and durations to microseconds, and single precision to double precision."""
    if is_dated(piece):
        return piece.cast(pl.Datetime("us", getattr(piece.dtype, "time_zone", None) or default_zone))
    return piece.cast(pl.Duration("us")) if piece.dtype == pl.Duration else to_float64(piece)


def _is_whole_float(column: pl.Series) -> bool:
    return column.dtype.is_float() and (column == column.floor()).all()


def _keeps_every_digit(ids: pl.Series) -> bool:
    """Check that the column's type can store these ids exactly."""
    if ids.dtype.is_float():
        return (ids.abs() < (2.0**53 if ids.dtype == pl.Float64 else 2.0**24)).all()
    return is_all_missing(ids) or ids.dtype.is_integer() or ids.dtype == pl.String
