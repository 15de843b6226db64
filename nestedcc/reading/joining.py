"""One column from its pieces in several files, whose types may differ."""

from collections.abc import Sequence

import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.reading.values import as_text, is_all_missing, is_dated, widened


def joined(pieces: Sequence[tuple[str, pl.Series]], is_id: bool) -> pl.Series:
    """Each piece comes with the name of its file."""
    if len({piece.dtype for _, piece in pieces}) == 1:
        return pl.concat([piece for _, piece in pieces])
    columns = [_widest(piece) for _, piece in pieces]
    # A file in which the column is empty says nothing about its type.
    kinds = {own.dtype: file for own, (file, _) in zip(columns, pieces, strict=True) if not is_all_missing(own)}
    for file, piece in pieces if is_id else ():
        if not _keeps_every_digit(piece):
            raise InputError(
                f"In {file}, the id {piece.name!r} is {piece.dtype}, which cannot hold it. Export it as text."
            )
    if is_id and pl.String in kinds:
        return pl.concat(map(as_text, columns))
    if len(kinds) > 1 and not all(kind.is_numeric() for kind in kinds):
        found = " but ".join(f"{kind} in {file}" for kind, file in kinds.items())
        raise InputError(f"The column {columns[0].name!r} is {found}. Save it with one type in all files.")
    if is_id and any(kind.is_integer() for kind in kinds):
        # As floats, long integers would merge.
        columns = [own.cast(pl.Int64) if own.dtype.is_float() and _is_whole(own) else own for own in columns]
    filler = next(iter(kinds), pl.Int64)
    frames = [(column.cast(filler) if is_all_missing(column) else column).to_frame() for column in columns]
    return pl.concat(frames, how="vertical_relaxed").to_series()


def _widest(piece: pl.Series) -> pl.Series:
    if is_dated(piece):
        return piece.cast(pl.Datetime("us", getattr(piece.dtype, "time_zone", None)))
    return piece.cast(pl.Duration("us")) if piece.dtype == pl.Duration else widened(piece)


def _is_whole(column: pl.Series) -> bool:
    return (column == column.floor()).all()


def _keeps_every_digit(ids: pl.Series) -> bool:
    if ids.dtype.is_float():
        return (ids.abs() < (2.0**53 if ids.dtype == pl.Float64 else 2.0**24)).all()
    return is_all_missing(ids) or ids.dtype.is_integer() or ids.dtype == pl.String
