"""A polars, pandas or Arrow frame as a source. pandas is never imported here: whoever has its frame has loaded it."""

import sys
from collections.abc import Sequence
from typing import Any

import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.reading.failures import reading
from nestedcc.reading.names import check_distinct
from nestedcc.reading.sources import Part, Source
from nestedcc.reading.uses import Uses

_ORIGIN = "the frame"


def open_frame(frame: Any) -> Source:
    pandas = sys.modules.get("pandas")
    return _PandasFrame(frame) if pandas and isinstance(frame, pandas.DataFrame) else _Frame(frame)


class _Frame(Source):
    def __init__(self, source: Any) -> None:
        if not isinstance(source, pl.DataFrame | pl.LazyFrame) and not hasattr(source, "__arrow_c_stream__"):
            raise InputError(
                f"A {type(source).__name__} is not a frame. Give a polars, pandas or Arrow frame, or a path."
            )
        with reading("The frame"):
            self._source = (source if isinstance(source, pl.DataFrame | pl.LazyFrame) else pl.DataFrame(source)).lazy()
            self.names = self._source.collect_schema().names()

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        with reading("The frame"):
            return [Part(_ORIGIN, self._source.select(names).collect())]


class _PandasFrame(Source):
    def __init__(self, source: Any) -> None:
        if source.columns.nlevels > 1:
            raise InputError("The frame's columns have several levels. Give each column one plain name.")
        # A named index, such as the id, is a column like any other.
        levels = [name for name in source.index.names if name is not None and name not in source.columns]
        self._source = (source.reset_index(levels) if levels else source).rename(columns=str)
        self.names = list(self._source.columns)
        check_distinct(self.names, "The frame")

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        return [Part(_ORIGIN, pl.DataFrame([self._column(name) for name in names]))]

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
