"""Add the columns of a look-up table, such as a product dictionary, to batches of records."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import default_key, under_key
from nestedcc.core.errors import InputError
from nestedcc.reading.names import require_columns
from nestedcc.reading.options import FileOptions
from nestedcc.reading.uses import Use, Uses, merge_uses
from nestedcc.reading.values import check_scalar, distinct
from nestedcc.records.codes import as_codes
from nestedcc.records.sources import open_keyed
from nestedcc.study.records import LookUp


class LookUpTable:
    """A table that has at most one row for each value of its key. Call `load`, and then `join` for each batch.

    Keys are compared as text, so 17 matches "17" but not "017". A missing key matches nothing.

    Attributes:
        key: Its study key.
        on: The name of each of its key columns, by the name that the records have for it.
        names: Its columns, apart from those that have the same name in the records because they are its key.
        files: Its files.
        frame: After `load`, its key columns as text, and the columns that the study uses.
    """

    def __init__(self, key: str, keys: LookUp, folder: Path, options: FileOptions) -> None:
        self.key, self.on = key, keys.on
        self.frame: pl.DataFrame | None = options.preloaded.get(key)
        self.files: Sequence[Path] = []
        if self.frame is None:
            expected = (*keys.on.values(), *options.expected)
            self._table = open_keyed(key, keys, folder, options, expected)
            self._table.match_names(expected)
            self.files = self._table.files
        names = self._table.names if self.frame is None else self.frame.columns
        require_columns(((name, f"{key}.on") for name in keys.on.values()), names)
        self.names = [name for name in names if keys.on.get(name) != name]

    def load(self, names: Sequence[str], uses: Uses) -> pl.DataFrame:
        """Read these columns, unless they have been read. Rows that are identical in them count once."""
        if self.frame is None:
            on = list(dict.fromkeys(self.on.values()))
            with default_key(self.key), under_key(self.key):
                uses = merge_uses(uses, dict.fromkeys(on, Use.CODE | Use.TEXT))
                frame = self._table.read(list(dict.fromkeys([*on, *names])), uses)
            frame = frame.with_columns(self._as_key(frame[name]) for name in on).drop_nulls(on)
            frame = frame.unique(maintain_order=True)
            if len(repeated := frame.filter(frame.select(on).is_duplicated())):
                example = ", ".join(f"{name} = {repeated[name][0]!r}" for name in on)
                raise InputError(
                    f"{self.key} has several different rows for {example}, so its records would be counted more than "
                    "once. Keep one row for each, or add the column that tells them apart to on.",
                    key=self.key,
                )
            self.frame = frame
        return self.frame

    def join(self, batch: pl.DataFrame, names: Sequence[str]) -> tuple[pl.DataFrame, Flags]:
        """Return the batch with these columns added, and whether each of its rows was found."""
        assert self.frame is not None
        if len(self.on) == 1:
            values, index = distinct(batch[next(iter(self.on))])
            keys = [self._as_key(values)]
        else:
            columns = (distinct(batch[name]) for name in self.on)
            keys, index = [self._as_key(values).gather(rows) for values, rows in columns], np.arange(batch.height)
        on = [f"key{k}" for k in range(len(keys))]
        known = pl.DataFrame(dict(zip(on, (self.frame[name] for name in self.on.values()), strict=True)))
        wanted = pl.DataFrame(dict(zip(on, keys, strict=True)))
        row = wanted.join(known.with_row_index("row"), on, how="left", maintain_order="left")["row"].gather(index)
        return batch.hstack([self.frame[name].gather(row) for name in names]), row.is_not_null().to_numpy()

    def _as_key(self, column: pl.Series) -> pl.Series:
        check_scalar(column, f"{self.key}.on")
        return as_codes(column, exact=True).replace("", None)
