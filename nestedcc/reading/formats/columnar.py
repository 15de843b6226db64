"""Read Parquet and Arrow files."""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from pathlib import Path

import polars as pl

from nestedcc.reading.values import BATCH_ROWS, mean_text_bytes, rebatch

# A section is large enough to be worth a task, and small enough to keep every core busy until the end.
_SECTION_ROWS = 8_000_000
# If the first rows hold more text than usual, the batches have fewer rows.
_FIRST_ROWS, _USUAL_TEXT_BYTES = 1_000, 32


class ParquetFile:
    """A Parquet file. If `groups` is given, `batches` reads only those row groups."""

    def __init__(self, path: Path, groups: Sequence[int] | None = None) -> None:
        self._path, self._groups = path, groups
        self.names = self._scan().collect_schema().names() if groups is None else []

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        return self._scan().select(names).collect()

    def count_rows(self) -> int:
        return int(self._scan().select(pl.len()).collect().item())

    def sections(self) -> list["ParquetFile"]:
        """Split the file into ranges of row groups that can be read in parallel."""
        import pyarrow.parquet

        metadata = pyarrow.parquet.read_metadata(self._path)
        groups, group_rows = range(metadata.num_row_groups), metadata.num_rows / max(metadata.num_row_groups, 1)
        size = math.ceil(_SECTION_ROWS / max(group_rows, 1))
        return [ParquetFile(self._path, groups[first : first + size]) for first in groups[::size]]

    def _scan(self) -> pl.LazyFrame:
        return pl.scan_parquet(self._path, glob=False, hive_partitioning=False)

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        """Yield these columns in batches, using pyarrow because polars' batched reader is not a stable API."""
        # Imported here so that a study with only one table need not load pyarrow.
        import pyarrow.parquet

        # Parquet stores repeated text as a dictionary. Keeping it avoids hashing each record's code.
        dictionary_columns = [name for name in codes if name in names]
        options = {"read_dictionary": dictionary_columns, "pre_buffer": False, "buffer_size": 1 << 20}
        with pyarrow.parquet.ParquetFile(self._path, **options) as parquet:
            batches = partial(parquet.iter_batches, row_groups=self._groups, columns=names, use_threads=False)
            first = next(map(pl.DataFrame, batches(_FIRST_ROWS)), pl.DataFrame())
            rows = math.ceil(BATCH_ROWS / max(sum(mean_text_bytes(first).values()) / _USUAL_TEXT_BYTES, 1))
            yield from rebatch(map(pl.DataFrame, batches(rows)), rows)


class ArrowFile:
    """An Arrow IPC (Feather) file, in either the file format or the stream format."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as opened:
            self._is_stream = opened.read(4) == b"\xff\xff\xff\xff"
        schema = pl.read_ipc_stream(path, n_rows=0).schema if self._is_stream else self._scan().collect_schema()
        self.names = schema.names()

    def read(self, names: Sequence[str], codes: Collection[str] = ()) -> pl.DataFrame:
        return self._scan().select(names).collect()

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[pl.DataFrame]:
        import pyarrow.ipc

        with pyarrow.OSFile(str(self._path)) as opened:
            if self._is_stream:
                batches = pyarrow.ipc.open_stream(opened)
            else:
                reader = pyarrow.ipc.open_file(opened)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            frames = (pl.DataFrame(batch.select(names)) for batch in batches)
            yield from rebatch((part for frame in frames for part in frame.iter_slices(BATCH_ROWS)), BATCH_ROWS)

    def _scan(self) -> pl.LazyFrame:
        if self._is_stream:
            return pl.read_ipc_stream(self._path).lazy()
        return pl.scan_ipc(self._path, glob=False, hive_partitioning=False)
