"""Find the codes of each record in a batch. A record may have several columns of codes, and several codes in a cell."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Integers, index_in_run, offsets
from nestedcc.core.diagnostics import warn
from nestedcc.reading.values import as_text, check_scalar, distinct
from nestedcc.records.codes import CodeList, CodeLists, as_codes
from nestedcc.study.records import RecordTable, code_columns

# Every separator is replaced by this control character before a cell is split.
_UNIT_SEPARATOR = "\x1f"


@dataclass(frozen=True)
class _Column:
    """The codes in the distinct cells of one column.

    Attributes:
        written: Each code as it is written, apart from surrounding spaces.
        codes: Each code, normalized.
        cell: The cell of each code.
        sizes: The number of records with each cell.
        index: The cell of each record.
    """

    written: pl.Series
    codes: pl.Series
    cell: Integers
    sizes: Integers
    index: Integers

    def any_code(self, flags: Flags) -> Flags:
        """Flag the cells that have one of the flagged codes. `flags` and the result have a row for each list."""
        cells, (row, code) = np.zeros((len(flags), len(self.sizes)), np.bool_), np.nonzero(flags)
        cells[row, self.cell[code]] = True
        return cells


class RecordCodes:
    """The codes of a batch of records. Each distinct cell is processed only once.

    Attributes:
        counts: The number of times that each code occurs, in the layout of `no_codes`.
    """

    def __init__(self, batch: pl.DataFrame, table: RecordTable, key: str) -> None:
        self._columns = [_split(batch[name], table, key) for name in code_columns(table)]
        counts = ({"code": one.written, "rows": one.sizes[one.cell]} for one in self._columns)
        self.counts = pl.concat(pl.DataFrame(columns, no_codes().schema) for columns in counts)

    def rows_of(self, lists: CodeLists, among: Flags) -> Iterator[Integers]:
        """For each list, yield those of the flagged records that have at least one code that it selects."""
        matched = [one.any_code(lists.matches(one.codes)) for one in self._columns]
        if not lists.has_only_exceptions.any():
            # Most records are in no list, and need not be tested against each.
            in_any = (cells.any(axis=0).take(one.index) for one, cells in zip(self._columns, matched, strict=True))
            among = among & reduce(np.logical_or, in_any)
        rows = np.flatnonzero(among)
        indexes = [one.index.take(rows) for one in self._columns]

        def in_any_column(cells: Iterable[Flags]) -> Flags:
            return reduce(np.logical_or, map(np.take, cells, indexes))

        for k, takes_the_rest in enumerate(lists.has_only_exceptions):
            is_selected = in_any_column(cells[k] for cells in matched)
            if takes_the_rest:
                # A list of nothing but exceptions also selects the records that have no code.
                coded = (one.any_code(one.codes.is_not_null().to_numpy()[None])[0] for one in self._columns)
                is_selected |= ~in_any_column(coded)
            yield rows.take(np.flatnonzero(is_selected))

    def labels_of(self, listed: CodeList, rows: Integers) -> tuple[Integers, Integers, pl.Series]:
        """Pair each of these records with each of its labels in the list. A pair may be repeated.

        Returns:
            Each pair's position in `rows`, its label as a position among the labels, and the labels in order.
        """
        of_codes = [listed.labels(one.codes).drop_nulls().sort("code") for one in self._columns]
        labels, positions, numbers = pl.concat(of_codes)["label"].unique().sort(), [], []
        for one, pairs in zip(self._columns, of_codes, strict=True):
            # The codes are in the order of their cells.
            sizes = np.bincount(one.cell[pairs["code"].to_numpy()], minlength=len(one.sizes))
            repeats = sizes.take(cell := one.index.take(rows))
            positions.append(np.repeat(np.arange(len(rows)), repeats))
            pair = offsets(sizes).take(cell).take(positions[-1]) + index_in_run(repeats)
            numbers.append(pairs["label"].cast(pl.Enum(labels)).to_physical().to_numpy().take(pair))
        return np.concatenate(positions), np.concatenate(numbers), labels


def no_codes() -> pl.DataFrame:
    """Return an empty table of codes, as they are written, and their numbers of rows."""
    return pl.DataFrame(schema={"code": pl.String, "rows": pl.Int64})


def _split(column: pl.Series, table: RecordTable, key: str) -> _Column:
    """Split the distinct cells of a column into codes. The cells may also be lists, as Parquet allows."""
    separators = [table.code_separator] if isinstance(table.code_separator, str) else list(table.code_separator or ())
    if isinstance(column.dtype, pl.List) and not column.dtype.inner.is_nested():
        column, separators = column.cast(pl.List(pl.String)).list.join(_UNIT_SEPARATOR), [*separators, _UNIT_SEPARATOR]
    if column.dtype.is_nested():
        check_scalar(column, key)
    values, index = distinct(column)
    check_scalar(values, key)
    if values.dtype.is_float():
        _warn_if_digits_are_lost(values, key)
    sizes, cell = np.bincount(index, minlength=len(values)), np.arange(len(values))
    if separators:
        parts = as_text(values).str.replace_many(
            sorted(separators, key=len, reverse=True), [_UNIT_SEPARATOR], leftmost=True
        )
        pieces = pl.DataFrame({"code": parts.str.split(_UNIT_SEPARATOR), "cell": cell}).explode("code")
        pieces = pieces.with_columns(pl.col("code").str.strip_chars()).filter(pl.col("code") != "")
        values, cell = pieces["code"], pieces["cell"].to_numpy()
    written = as_codes(values, exact=True)
    return _Column(written, written if table.exact_codes else as_codes(written, exact=False), cell, sizes, index)


def _warn_if_digits_are_lost(values: pl.Series, key: str) -> None:
    """Warn if floating-point codes have decimals, or more digits than their type can hold."""
    if (values != values.floor()).any():
        warn("digits_lost", "Export it as text.", key)
    if (values.abs() >= (2.0**53 if values.dtype == pl.Float64 else 2.0**24)).any():
        warn("digits_lost.floats", "Such codes match the wrong records, or none. Export them again, as text.", key)
