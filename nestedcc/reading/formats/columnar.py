"""Read Parquet and Arrow files."""

import math
from collections.abc import Collection, Iterator, Sequence
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from nestedcc.reading.failures import check_row_count
from nestedcc.reading.options import READING_VERSION, FileOptions, warn_if_misread
from nestedcc.reading.values import BATCH_ROWS, mean_text_bytes, rebatch, with_types

# A section is large enough to be worth a task, and small enough to keep every core busy until the end.
_SECTION_ROWS = 8_000_000
# If the first rows hold more text than usual, the batches have fewer rows.
_FIRST_ROWS, _USUAL_TEXT_BYTES = 1_000, 32


class ParquetFile:
    """A Parquet file, or a section of one."""

    def __init__(self, path: Path, options: FileOptions) -> None:
        self._path, self._version = path, options.version
        self._groups: Sequence[int] | None = None
        self._section_rows: int | None = None
        self._schema: dict[str, pl.DataType] | None = None
        schema = self._scan().collect_schema()
        self.names, self._int96 = schema.names(), _int96_types(path, schema)
        self._nested = {name for name, dtype in schema.items() if dtype.is_nested()}
        if self._int96:
            # In nanoseconds, the readers' default for INT96, only the years 1678 to 2261 fit.
            stored: dict[str, Any] = {name: schema[name] for name in self._int96}
            wide = {name: pl.Datetime("us", one.time_zone) for name, one in stored.items() if one.time_unit == "ns"}
            self._schema = {**schema, **wide}

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        return self._with_int96_types(self._scan().select(names).collect())

    def stated_rows(self) -> int:
        return int(self._scan().select(pl.len()).collect().item()) if self._section_rows is None else self._section_rows

    def sections(self) -> list["ParquetFile"]:
        """Split the file into ranges of row groups, whose `batches` can be read in parallel."""
        import pyarrow.parquet

        metadata = pyarrow.parquet.read_metadata(self._path)
        rows = [metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]
        check_row_count(self._path, sum(rows), metadata.num_rows)
        size, sections = math.ceil(_SECTION_ROWS / max(sum(rows) / max(len(rows), 1), 1)), []
        for first in range(0, len(rows), size):
            sections.append(section := copy(self))
            section._groups = range(len(rows))[first : first + size]
            section._section_rows = sum(rows[first : first + size])
        return sections

    def _with_int96_types(self, rows: pl.DataFrame) -> pl.DataFrame:
        for name in self._int96.keys() & set(rows.columns) if self._version < READING_VERSION else ():
            if not rows[name].dt.year().is_between(1678, 2261).all():
                warn_if_misread("misread.int96", self._version, self._path)
        return with_types(rows, self._int96)

    def _scan(self) -> pl.LazyFrame:
        casts = pl.ScanCastOptions(datetime_cast="nanosecond-downcast") if self._schema else None
        return pl.scan_parquet(self._path, schema=self._schema, cast_options=casts, glob=False, hive_partitioning=False)

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        """Yield these columns in batches, using pyarrow because polars' batched reader is not a stable API."""
        # Imported here so that a study with only one table need not load pyarrow.
        import pyarrow.parquet

        # Parquet stores repeated text as a dictionary. Keeping it avoids hashing each record's code.
        dictionary_columns = [name for name in codes if name in names and name not in self._nested]
        options = {"read_dictionary": dictionary_columns, "pre_buffer": False, "buffer_size": 1 << 20}
        with pyarrow.parquet.ParquetFile(self._path, coerce_int96_timestamp_unit="us", **options) as parquet:
            batches = partial(parquet.iter_batches, row_groups=self._groups, columns=names, use_threads=False)
            first = next(map(pl.DataFrame, batches(_FIRST_ROWS)), pl.DataFrame())
            rows = math.ceil(BATCH_ROWS / max(sum(mean_text_bytes(first).values()) / _USUAL_TEXT_BYTES, 1))
            yield from rebatch((self._with_int96_types(pl.DataFrame(batch)) for batch in batches(rows)), rows)


def _int96_types(path: Path, schema: pl.Schema) -> dict[str, pl.DataType]:
    """Return the type of each column that is stored as INT96. Spark writes its timestamps in that form, in UTC."""
    zones = {name: dtype.time_zone for name, dtype in schema.items() if isinstance(dtype, pl.Datetime)}
    if not zones:
        return {}
    import pyarrow.parquet

    stored = {column.path for column in pyarrow.parquet.read_metadata(path).schema if column.physical_type == "INT96"}
    return {name: pl.Datetime("us", zone or "UTC") for name, zone in zones.items() if name in stored}


class ArrowFile:
    """An Arrow IPC (Feather) file, in either the file format or the stream format.

    polars would map the file into memory. Its values could then change, or the process crash, if it is overwritten.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as opened:
            self._is_stream = opened.read(4) == b"\xff\xff\xff\xff"
        if self._is_stream:
            self._schema = pl.read_ipc_stream(path, n_rows=0).schema
        else:
            self._schema = pl.scan_ipc(path, glob=False, hive_partitioning=False).collect_schema()
        self.names = self._schema.names()

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        return pl.concat(list(self._frames(names)) or [self._schema.to_frame().select(names)], rechunk=False)

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        yield from rebatch(
            (part for frame in self._frames(names) for part in frame.iter_slices(BATCH_ROWS)), BATCH_ROWS
        )

    def stated_rows(self) -> None:
        return None

    def _frames(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Yield these columns of each of the file's own batches."""
        if pl.Int128 in self._schema.dtypes():
            # Only polars knows this type.
            read = pl.read_ipc_stream if self._is_stream else pl.read_ipc
            yield read(self._path.read_bytes()).select(names)
            return
        import pyarrow.ipc

        options = pyarrow.ipc.IpcReadOptions(included_fields=sorted(map(self.names.index, names)))
        with pyarrow.OSFile(str(self._path)) as opened:
            if self._is_stream:
                batches = pyarrow.ipc.open_stream(opened, options=options)
            else:
                reader = pyarrow.ipc.open_file(opened, options=options)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            yield from (pl.DataFrame(batch.select(names)) for batch in batches)
