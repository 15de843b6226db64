"""A pandas frame as a table. pandas is never imported here: whoever has such a frame has loaded it."""

from collections.abc import Collection, Sequence
from typing import Any

import polars as pl

from nestedcc.errors import InputError
from nestedcc.reading.values import check_distinct, tidy


class PandasFrame:
    def __init__(self, source: Any) -> None:
        if source.columns.nlevels > 1:
            raise InputError("The frame's columns have several levels. Give each column one plain name.")
        # A named index, such as the id, is a column like any other.
        levels = [name for name in source.index.names if name is not None and name not in source.columns]
        self._source = (source.reset_index(levels) if levels else source).rename(columns=str)
        self.names: list[str] = list(self._source.columns)
        check_distinct(self.names, "The frame")

    def read(self, names: Sequence[str], labels: Collection[str] = ()) -> pl.DataFrame:
        return pl.DataFrame([tidy(self._column(name)) for name in names])

    def _column(self, name: str) -> pl.Series:
        column = self._source[name]
        if column.dtype.name == "category":
            # As text, so that declared categories make a factor even if they are numbers or intervals.
            column = column.cat.rename_categories(_label).astype("string")
        elif getattr(column.dtype, "tz", None) is not None:
            column = column.dt.tz_localize(None)
        try:
            try:
                return pl.Series(name, pl.from_pandas(column))
            except OverflowError:
                # Python's integers can be longer than any other's.
                return pl.Series(name, pl.from_pandas(column.astype("string")))
        except (pl.exceptions.PolarsError, NotImplementedError, TypeError, ValueError) as error:
            raise InputError(
                f"The column {name!r} cannot be read: {str(error).splitlines()[0]}. "
                "Give it one type of numbers, dates or text, or drop it."
            ) from None


def _label(category: object) -> str:
    return str(int(category) if isinstance(category, float) and category.is_integer() else category)
