"""What every file format, database and frame supplies: its columns as they are stored."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from nestedcc.reading.uses import Uses
from nestedcc.reading.values import letters_of


class Part(NamedTuple):
    """Some of a table's rows, and the name of their file for messages."""

    origin: str
    rows: pl.DataFrame


class Source:
    """`keys` are those of encoding, separator, decimal and sheet that can apply.

    With `is_text`, it has no types, or none that can be trusted, and its cells come as trimmed text. The values of
    `labelled` columns have labels, which are not read. If it `is_part`, it has the rows of only some of the people.
    """

    names: list[str]
    files: Sequence[Path] = ()
    is_text = False
    is_part = False
    lacks_integers = False
    keys: Collection[str] = ()
    labelled: Collection[str] = ()
    separators: Collection[str | None] = (None,)

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        """All rows in their order, in at least one part. Text may come typed, where that leaves no doubt."""
        raise NotImplementedError

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[Part]:
        """All rows, few enough at a time. `codes` are labels with few distinct values."""
        yield from self.parts(names, {})

    def count_rows(self) -> int:
        return sum(part.rows.height for part in self.batches(self.names[:1]))

    def letters(self, names: Sequence[str]) -> dict[str, float]:
        """The usual bytes in a cell of each column of text, going by the first rows."""
        return next((letters_of(part.rows) for part in self.batches(names)), {})

    def sections(self) -> Sequence["Source"]:
        """Runs of its rows, in order, whose batches can be read at the same time."""
        return [self]

    def notes(self) -> list[dict[str, Any]]:
        """What was found out about each file's layout, for the manifest."""
        return []
