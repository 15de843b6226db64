"""Normalize person ids and sort them in canonical order: by length of text, and then by bytes."""

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Integers, run_starts, stable_order, take
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.core.threads import chunks, in_parallel

_MANY_IDS, _KEY_LETTERS, _MAX_ID_LENGTH = 100_000, 16, 128
_IDS_SAMPLED = 100
_TOTAL_LABEL = r"(?i)^((grand )?totals?|totalt|totaal|sum|summa|summe|gesamt|i alt):?$"
ROUNDED_ID = r"^[1-9][.,][0-9]+[eE]\+?(1[1-9]|[2-9][0-9])$"


def person_ids(column: pl.Series) -> pl.Series:
    """Check and normalize the cohort's ids. None of them may be missing."""
    if column.has_nulls():
        raise InputError(
            f"The id {column.name!r} is missing in {counted(column.null_count(), 'row')}, first in data row "
            f"{column.is_null().arg_true()[0] + 1:,}. Fill in those ids, or remove the rows from the file."
        )
    if column.dtype == pl.String:
        _check_text(column)
    ids = normalize_ids(column)
    # A spreadsheet keeps 15 digits, and replaces the others with zeros.
    first = ids.head(_IDS_SAMPLED).cast(pl.String).unique(maintain_order=True)
    if len(first) >= _IDS_SAMPLED / 10 and first.str.contains(r"^[0-9]{15}0+$").all():
        warn("digits_lost.ids", "Two people may have merged. Export the ids as text.", examples=[repr(first[0])])
    return ids


def _check_text(ids: pl.Series) -> None:
    """Reject text ids that end in a row of totals, or that were rounded to scientific notation."""
    if ids.tail(1).str.contains(_TOTAL_LABEL).any():
        raise InputError(f"The last row has the id {ids[-1]!r}, so it is not a person. Remove it from the file.")
    for rounded in ids.filter(ids.str.contains(ROUNDED_ID)).head(1):
        raise InputError(
            f"The id {ids.name!r} holds {rounded!r}: a long id was stored as a number, and has lost its last digits, "
            "so two people may have merged. Export the ids again, as text."
        )


def normalize_ids(column: pl.Series) -> pl.Series:
    """Convert ids to 64-bit integers or to text. The id 17.0 becomes 17."""
    if column.dtype.is_float():
        return _from_floats(column)
    if column.dtype.is_integer():
        narrow = column.cast(pl.Int64, strict=False)
        return column.cast(pl.String) if narrow.null_count() > column.null_count() else narrow
    if column.dtype != pl.String:
        raise InputError(f"The id {column.name!r} holds {column.dtype} values. Name a column of integers or text.")
    return column


def order_by_id(ids: pl.Series) -> tuple[Integers, Flags]:
    """Return the rows in the canonical order of their ids, and a flag for each that starts a new person."""
    if ids.dtype == pl.Int64 and not (ids < 0).any():
        # Without a minus sign, numeric order is the canonical order.
        numbers = ids.to_numpy()
        order = stable_order(numbers)
        return order, run_starts(take(numbers, order))
    text = ids.cast(pl.String)
    if len(text) < _MANY_IDS or (sort_keys := _sort_keys(text)) is None:
        return _order_of_text(text)
    keys, are_exact = sort_keys
    order = stable_order(keys)
    starts = run_starts(take(keys, order))
    if not are_exact and len(tied := np.flatnonzero(~(starts & np.append(starts[1:], True)))):
        rows = np.sort(order[tied])
        tied_order, starts[tied] = _order_of_text(text.gather(rows))
        order[tied] = rows[tied_order]
    return order, starts


def _order_of_text(text: pl.Series) -> tuple[Integers, Flags]:
    """Do the same as `order_by_id` by sorting the text itself, which is slower but works for any text."""
    by_bytes = text.arg_sort().to_numpy().astype(np.int64)
    order = by_bytes[stable_order(text.str.len_chars().to_numpy().astype(np.int64)[by_bytes])]
    ordered = text.gather(order)
    return order, ordered.ne_missing(ordered.shift()).to_numpy()


def _sort_keys(text: pl.Series) -> tuple[Integers, bool] | None:
    """Compute integer sort keys for text ids. They sort many times faster than the text.

    The keys are built from the first characters in which the ids differ, and never decrease in the canonical order.

    Returns:
        The keys, and whether different ids always have different keys. None if the ids are too long or are not plain
            ASCII.
    """
    lengths = text.str.len_bytes()
    width = int(lengths.to_numpy().max())
    if width > _MAX_ID_LENGTH or text.str.len_chars().sum() != lengths.sum() or text.str.starts_with("\0").any():
        return None
    # After padding, comparing bytes is enough to put a shorter id first.
    padded = text if lengths.min() == width else text.str.pad_start(width, "\0")
    lowest, highest = str(padded.min()), str(padded.max())
    prefix = next((k for k in range(width) if lowest[k] != highest[k]), width - 1)
    used, parts = min(width - prefix, _KEY_LETTERS), chunks(len(text), _MANY_IDS)

    def letters_of(part: slice) -> Integers:
        heads = padded[part].cast(pl.Binary).bin.slice(prefix, used)
        return np.ascontiguousarray(heads.bin.reinterpret(dtype=pl.Array(pl.Int8, used)).to_numpy().T)

    letters = in_parallel(letters_of, parts)
    counts = in_parallel(lambda block: [np.bincount(column, minlength=128) for column in block], letters)
    ranks = np.cumsum(np.sum(counts, axis=0) > 0, axis=1)
    # A key and its row number must fit in one 64-bit word together.
    key_length = int((np.cumsum(np.log2(ranks[:, -1])) < 62 - len(text).bit_length()).sum())

    def keys_of(block: Integers) -> Integers:
        keys = np.zeros(block.shape[1], np.int64)
        for k in range(key_length):
            keys *= ranks[k, -1]
            keys += (ranks[k] - 1).take(block[k])
        return keys

    return np.concatenate(in_parallel(keys_of, letters)), prefix + key_length == width


def _from_floats(column: pl.Series) -> pl.Series:
    """Convert floating-point ids to integers or text, and reject those that may have lost digits."""
    too_long = column.abs() >= (2.0**53 if column.dtype == pl.Float64 else 2.0**24)
    if too_long.any():
        raise InputError(
            f"The id {column.name!r} is stored as floating point, which cannot hold all the digits of "
            f"{column.filter(too_long)[0]:.0f}, so two people may have merged. Export the ids as text."
        )
    if (column == column.floor()).all():
        return column.cast(pl.Int64)
    return column.cast(pl.String).str.strip_suffix(".0")
