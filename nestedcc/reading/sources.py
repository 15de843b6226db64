"""The interface of every file format, database and data frame: it supplies its columns as they are stored."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from nestedcc.reading.uses import Uses
from nestedcc.reading.values import mean_text_bytes

# A column that says which file each row came from. It is among the rows, so that it stays with them in a shuffle.
# The names in a header are trimmed, so none of them can be this one.
FILE_COLUMN = " file of the row"


class Part(NamedTuple):
    """Some of a table's rows, with the name of their file for use in messages.

    The rows of several small files form one part, since each part has a fixed cost. It then has the further column
    `FILE_COLUMN`, and `origin` is the first of the files.
    """

    origin: str
    rows: pl.DataFrame

    def files(self) -> list[tuple[str, int]]:
        """List the name of each file in order, with its number of rows."""
        if FILE_COLUMN not in self.rows or not self.rows.height:
            return [(self.origin, self.rows.height)]
        runs = self.rows[FILE_COLUMN].rle().struct.unnest()
        return list(zip(runs["value"], runs["len"], strict=True))


class StoredLabel(NamedTuple):
    """The label that a file has for a column, and its labels for that column's values."""

    label: str | None
    levels: Mapping[Any, str]


class Source:
    """A table whose columns can be read as they are stored, before type inference.

    Attributes:
        names: The column names.
        files: The files that hold the table.
        is_text: Whether the source has no types, or none that can be trusted. Its cells are then read as trimmed text.
        is_shard: Whether it holds the rows of only some of the people.
        lacks_integers: Whether the format stores integers as floats.
        keys: The options that can apply, out of encoding, separator, decimal, sheet and table.
        labelled: The columns that have value labels.
        separators: The field separators of its files. None means that the format has no separator.
    """

    names: list[str]
    files: Sequence[Path] = ()
    is_text = False
    is_shard = False
    lacks_integers = False
    keys: Collection[str] = ()
    labelled: Collection[str] = ()
    separators: Collection[str | None] = (None,)

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        """Read all rows in order, as at least one part. Text may already be converted if its type is certain."""
        raise NotImplementedError

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[Part]:
        """Yield all rows in batches that fit in memory. `codes` names the columns with few distinct labels."""
        yield from self.parts(names, {})

    def count_rows(self) -> int:
        return sum(part.rows.height for part in self.batches(self.names[:1]))

    def letters(self, names: Sequence[str]) -> dict[str, float]:
        """Estimate the mean number of bytes in a cell of each text column, from the first rows."""
        return next((mean_text_bytes(part.rows) for part in self.batches(names)), {})

    def columns_at_once(self) -> int:
        """Return how many columns to read at a time, for a caller that needs them all but need not keep them.

        It is all of them, unless reading again is cheap and gives the rows in the same order.
        """
        return len(self.names)

    def sections(self) -> Sequence["Source"]:
        """Split the table into consecutive ranges of rows that can be read in parallel."""
        return [self]

    def labels(self) -> dict[str, StoredLabel]:
        """Read the labels of the columns, if the format has any."""
        return {}

    def notes(self) -> list[dict[str, Any]]:
        """Describe the detected layout of each file, for the manifest."""
        return []
