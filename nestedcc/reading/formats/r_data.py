"""Read a data frame from R's .rds and .RData files.

The rdata library parses the file. The columns are converted here, because its own conversion to pandas reads dates and
64-bit integers as plain numbers.
"""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from nestedcc.core.errors import InputError, first_line, missing_extra
from nestedcc.reading.formats.compression import read_chunks
from nestedcc.reading.formats.text_bytes import as_utf8_or_1252
from nestedcc.reading.names import choose_table, make_unique
from nestedcc.reading.options import FileOptions
from nestedcc.reading.sources import StoredLabel
from nestedcc.reading.values import BATCH_ROWS, mask_missing

_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
_LATIN1_FLAG, _UTF8_FLAG = 4, 8
# Infinite dates become the first and the last day that a date can be written as.
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896


class RFile:
    """A data frame in an R file. The whole file is parsed when it is opened."""

    def __init__(self, path: Path, options: FileOptions) -> None:
        self._path, self._encoding = path, options.encoding
        found = [(name or path.stem, frame) for name, frame in self._data_frames(_parse(path), "")]
        if len(frames := dict(found)) < len(found):
            raise InputError(f"{path} holds several data frames with the same name. Give each its own name in R.")
        if not frames:
            raise InputError(f"{path} holds no data frame. In R, convert the object with as.data.frame(), and save it.")
        frame = frames[choose_table(path, frames, options.table, options.likely_table)]
        self.names = make_unique(
            [name or "" for name in self._text(_attributes(frame)["names"])], options.expected, path
        )
        self._columns = dict(zip(self.names, frame.value, strict=True))
        self.labelled = [name for name, vector in self._columns.items() if "labels" in _attributes(vector)]
        # R stores the row names 1 to n as the pair NA and -n.
        rows = _attributes(frame)["row.names"].value
        self._rows = abs(int(rows[1])) if len(rows) == 2 and rows[0] is np.ma.masked else len(rows)

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        return pl.DataFrame([self._without_user_missing(self._column(name).alias(name)) for name in names])

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        yield from self.read(names).iter_slices(BATCH_ROWS)

    def stated_rows(self) -> int:
        return self._rows

    def labels(self) -> dict[str, StoredLabel]:
        """Read the labels that haven or Hmisc has attached to the columns."""

        def levels(vector: Any) -> dict[Any, str]:
            if (codes := _attributes(vector).get("labels")) is None or codes.info.type.name not in (
                "STR",
                "INT",
                "REAL",
            ):
                return {}
            values = self._text(codes) if codes.info.type.name == "STR" else codes.value.tolist()
            return {value: text for value, text in zip(values, self._attribute(codes, "names"), strict=False) if text}

        def label(vector: Any) -> str | None:
            text = _attributes(vector).get("label")
            return next(iter(self._text(text)), None) if text is not None and text.info.type.name == "STR" else None

        return {name: StoredLabel(label(vector), levels(vector)) for name, vector in self._columns.items()}

    def _data_frames(self, item: Any, name: str) -> Iterator[tuple[str, Any]]:
        """Yield each data frame with its name, which within a list is list$name.

        `item` may be a data frame, a list, or the objects of a workspace.
        """
        if item.info.type.name == "LIST":
            for tag, value in _pairs(item).items():
                yield from self._data_frames(value, tag)
        elif item.info.type.name == "VEC" and "data.frame" in self._attribute(item, "class"):
            yield name, item
        elif item.info.type.name == "VEC":
            for label, value in zip(self._attribute(item, "names"), item.value, strict=False):
                yield from self._data_frames(value, "$".join(filter(None, (name, label))))

    def _column(self, name: str) -> pl.Series:
        """Convert a column according to its class. A factor becomes text."""
        vector = self._columns[name]
        kind, classes = vector.info.type.name, self._attribute(vector, "class")
        if kind not in ("STR", "INT", "REAL", "LGL") or len(vector.value) != self._rows:
            cause = f"In {self._path}, the column {name!r} is a list, a matrix or another type that cannot be read."
            raise InputError(f"{cause} In R, convert it to numbers, dates or text.")
        if kind == "STR":
            return pl.Series(self._text(vector), dtype=pl.String).str.strip_chars()
        if "integer64" in classes:
            return pl.Series(vector.value.view(np.int64)).replace(np.iinfo(np.int64).min, None)
        values = pl.Series(np.ma.getdata(vector.value), nan_to_null=True)
        values = values.scatter(np.flatnonzero(np.ma.getmaskarray(vector.value)), None)
        if "factor" in classes:
            return pl.Series(self._attribute(vector, "levels"), dtype=pl.String).str.strip_chars().gather(values - 1)
        if "Date" in classes:
            return values.cast(pl.Float64).floor().clip(_FIRST_DAY, _LAST_DAY).cast(pl.Int32).cast(pl.Date)
        if "POSIXct" in classes:
            seconds = values.cast(pl.Float64).clip(86_400 * _FIRST_DAY, 86_400 * _LAST_DAY + 86_399)
            # Without a zone, R shows a time in the zone of the computer, which must not change a result.
            zone = next(iter(self._attribute(vector, "tzone")), None) or "UTC"
            try:
                return (seconds * 1000).round().cast(pl.Int64).cast(pl.Datetime("ms", zone))
            except pl.exceptions.PolarsError:
                cause = f"In {self._path}, the column {name!r} has the unknown time zone {zone!r}."
                raise InputError(f"{cause} In R, convert it with as.Date(format(x)).") from None
        if "difftime" in classes:
            seconds = values.cast(pl.Float64) * _SECONDS[self._attribute(vector, "units")[0] or ""]
            return (seconds * 1000).round().cast(pl.Int64).cast(pl.Duration("ms"))
        return values

    def _without_user_missing(self, column: pl.Series) -> pl.Series:
        """Set to null the values that an SPSS file declared as missing, if haven has kept them."""
        attributes = _attributes(self._columns[column.name])
        if (declared := attributes.get("na_values")) is not None:
            values = self._text(declared) if column.dtype == pl.String else declared.value.tolist()
            column = mask_missing(column, list(map(str, values)))
        if (limits := attributes.get("na_range")) is not None:
            column = column.scatter(column.is_between(*limits.value.tolist()).arg_true(), None)
        return column

    def _attribute(self, item: Any, name: str) -> list[str | None]:
        """Return an attribute that holds text, or an empty list if the object lacks it."""
        return self._text(attribute) if (attribute := _attributes(item).get(name)) else []

    def _text(self, vector: Any) -> list[str | None]:
        """Decode a character vector. Text that R has not marked with an encoding is decoded like a text file."""

        def decode(raw: bytes, flags: int) -> str:
            if raw.isascii() or flags & _UTF8_FLAG:
                return raw.decode(errors="replace")
            return raw.decode(self._encoding) if self._encoding and not flags & _LATIN1_FLAG else as_utf8_or_1252(raw)

        return [None if cell.value is None else decode(cell.value, cell.info.gp) for cell in vector.value]


def _parse(path: Path) -> Any:
    """Parse a file, and return its top object."""
    try:
        from rdata.parser import parse_data
    except ImportError:
        raise missing_extra(f"{path} is an R file. Reading it", "rdata", "r") from None
    raw = b"".join(read_chunks(path, fix="save it in R with compress = FALSE"))
    try:
        # A workspace starts with a signature. Either kind of file may have either extension.
        return parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds").object
    except (AssertionError, IndexError, KeyError, NotImplementedError, RecursionError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read: {first_line(error)}. Check that it is complete. "
            "If it also holds other objects, such as models, or columns of raw bytes, save the data frame without them."
        ) from None


def _attributes(item: Any) -> dict[str, Any]:
    return _pairs(item.attributes) if item.attributes else {}


def _pairs(pairlist: Any) -> dict[str, Any]:
    """Convert one of R's linked lists of named values to a dict."""
    pairs = {}
    while pairlist.info.type.name == "LIST":
        symbol = pairlist.tag.referenced_object or pairlist.tag
        pairs[as_utf8_or_1252(symbol.value.value)], pairlist = pairlist.value
    return pairs
