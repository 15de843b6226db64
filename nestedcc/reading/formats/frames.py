"""Read a polars, pandas or Arrow data frame.

pandas is never imported here, because any caller that has a pandas frame has already imported it.
"""

import sys
from collections.abc import Sequence
from typing import Any

import polars as pl

from nestedcc.core.errors import InputError, first_line
from nestedcc.reading.failures import read_errors
from nestedcc.reading.names import check_distinct
from nestedcc.reading.sources import Part, Source
from nestedcc.reading.uses import Uses

_ORIGIN = "the frame"


def open_frame(frame: Any) -> Source:
    """Wrap a polars, pandas or Arrow frame as a source."""
    pandas = sys.modules.get("pandas")
    return _PandasFrame(frame) if pandas and isinstance(frame, pandas.DataFrame) else _Frame(frame)


class _Frame(Source):
    """A polars frame, or any object that exports an Arrow stream."""

    def __init__(self, source: Any) -> None:
        is_polars = isinstance(source, pl.DataFrame | pl.LazyFrame)
        if not is_polars and not hasattr(source, "__arrow_c_stream__"):
            kind = type(source).__name__
            raise InputError(f"A {kind} is not a frame. Give a polars, pandas or Arrow frame, or a path.")
        with read_errors("The frame"):
            self._source = (source if is_polars else pl.DataFrame(source)).lazy()
            self.names = self._source.collect_schema().names()

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        with read_errors("The frame"):
            return [Part(_ORIGIN, self._source.select(names).collect())]


class _PandasFrame(Source):
    """A pandas frame, whose columns are converted only when they are requested."""

    def __init__(self, source: Any) -> None:
        if source.columns.nlevels > 1:
            raise InputError("The frame's columns have several levels. Give each column one plain name.")
        # A named index, such as the id, is treated as an ordinary column.
        levels = [name for name in source.index.names if name is not None and name not in source.columns]
        self._source = (source.reset_index(levels) if levels else source).rename(columns=str)
        self.names = list(self._source.columns)
        check_distinct(self.names, "The frame")

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        return [Part(_ORIGIN, pl.DataFrame([self._column(name) for name in names]))]

    def _column(self, name: str) -> pl.Series:
        """Convert one column to polars."""
        column = self._source[name]
        if column.dtype.name == "category":
            # Convert to text, so that declared categories form a factor even if they are numbers or intervals.
            column = column.cat.rename_categories(_label).astype("string")
        elif getattr(column.dtype, "tz", None) is not None:
            column = column.dt.tz_localize(None)
        try:
            try:
                return pl.Series(name, pl.from_pandas(column))
            except OverflowError:
                # Python integers can be too large for any fixed-width type.
                return pl.Series(name, pl.from_pandas(column.astype("string")))
        except (pl.exceptions.PolarsError, NotImplementedError, TypeError, ValueError) as error:
            cause = f"The column {name!r} cannot be read: {first_line(error)}."
            raise InputError(f"{cause} Convert it to a single type (numbers, dates or text), or drop it.") from None


def _label(category: object) -> str:
    """Write a category as text. The number 1.0 becomes "1"."""
    return str(int(category) if isinstance(category, float) and category.is_integer() else category)
