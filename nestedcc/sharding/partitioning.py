"""Partition the rows of each table by person id, so that all of a person's rows are in the same shard."""

import io
import pickle
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from nestedcc.cohort.ids import normalize_ids
from nestedcc.core.arrays import Integers, offsets, stable_order
from nestedcc.core.diagnostics import under_key
from nestedcc.pipeline.inputs import Inputs
from nestedcc.reading.inference.text_types import integer_ids
from nestedcc.reading.names import fold_case
from nestedcc.reading.sources import Part, Source
from nestedcc.reading.uses import Uses
from nestedcc.reading.values import BATCH_ROWS, normalize, rebatch, unescape_formulas
from nestedcc.study.records import code_columns
from nestedcc.study.schema import selections

# A shuffle block: some rows of a table for one shard, as (the table's key, the rows' file, compressed Arrow data).
Block: TypeAlias = tuple[str, str, bytes]
# What a task yields for a shuffle: pairs of a destination partition and a serialized block.
ShuffleOutput: TypeAlias = Iterator[tuple[int, bytes]]


@dataclass(frozen=True)
class Partitioner:
    """A hash partitioner for one table. It is small, so that it can be sent to executors.

    Attributes:
        key: The table's key in the study, such as "cohort" or "tables.diagnoses".
        names: The stored columns that the study may need.
        id: The stored name of the id column.
        codes: The stored names of the columns of codes.
    """

    key: str
    names: list[str]
    id: str
    codes: list[str]

    def partition(self, batches: Iterable[Part], shards: int, buffer_bytes: float) -> ShuffleOutput:
        """Yield (shard, block) pairs for the rows of `batches`.

        Each block has a fixed overhead, so as many batches as the buffer holds are partitioned together.
        """
        for origin, parts in groupby(batches, lambda part: part.origin):
            for rows in _buffered((part.rows for part in parts), buffer_bytes):
                with under_key(self.key):
                    shard = shard_of(rows[self.id], shards)
                for k, part in split_by(rows, shard, shards):
                    yield k, pickle.dumps((self.key, origin, compress(part)))


@dataclass(frozen=True)
class ShardedTable:
    """A table that the study reads, with its partitioner. `home` is the heading under which its keys are written."""

    partitioner: Partitioner
    source: Source
    home: str | None

    @property
    def names(self) -> list[str]:
        return self.partitioner.names

    @cached_property
    def rows(self) -> int:
        return self.source.count_rows()

    def empty_partition(self) -> "TablePartition":
        """Make a source that has the same columns and properties as this table, but no rows."""
        source = self.source
        return TablePartition(source.names, source.is_text, source.lacks_integers, source.keys, source.separators)


@dataclass
class TablePartition(Source):
    """One shard's rows of a table, as a `Source`. The values are as they were stored, and have not been parsed yet."""

    names: list[str]
    is_text: bool
    lacks_integers: bool
    keys: Collection[str]
    separators: Collection[str | None]
    blocks: Sequence[Block] = ()
    is_shard = True

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        if self.blocks:
            return [Part(origin, pl.concat(frames)) for origin, frames in self._by_origin(names)]
        return [Part("the table", pl.DataFrame(schema=dict.fromkeys(names, pl.String if self.is_text else pl.Int64)))]

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[Part]:
        for origin, frames in self._by_origin(names):
            yield from (Part(origin, rows) for rows in rebatch(frames, BATCH_ROWS))

    def _by_origin(self, names: Sequence[str]) -> Iterator[tuple[str, Iterator[pl.DataFrame]]]:
        """Yield the name of each file, with an iterator that decompresses the given columns of its blocks."""
        columns = pl.selectors.by_name(names, require_all=False)
        for origin, blocks in groupby(self.blocks, lambda block: block[1]):
            yield origin, (decompress(block[2]).select(columns) for block in blocks)


def tables_to_partition(inputs: Inputs) -> dict[str, ShardedTable]:
    """Return the tables that the study uses, by key, each with the columns that it may need."""
    study = inputs.study
    used = {f"tables.{selection.table}" for selection in selections(study).values()}
    # Keep any column whose name appears anywhere in the study. This avoids a second list of what each key reads.
    text = fold_case("\n".join(_texts(study.model_dump()))) + " person_id"
    text += text.replace('""', '"')
    tables = {}
    for key, table in inputs.tables.items():
        if key in used or not key.startswith("tables."):
            codes = code_columns(study.tables[key.removeprefix("tables.")]) if key in used else ()
            codes = tuple(name for name in codes if name in table.names)
            names = [name for name in table.source.names if fold_case(name) in text]
            partitioner = Partitioner(key, names, table.stored(table.id), list(map(table.stored, codes)))
            tables[key] = ShardedTable(partitioner, table.source, table.home)
    return tables


def shard_of(ids: pl.Series, shards: int) -> Integers:
    """Hash each id to a shard number. Ids that could be linked get the same shard, whatever their types."""
    ids = normalize_ids(normalize(ids))
    if ids.dtype == pl.String:
        bare = unescape_formulas(ids.str.strip_chars())
        if bare.str.starts_with("0").any():
            # The ids 017 and 17 are different, but the warning about them needs both in the same shard.
            bare = bare.str.replace(r"^0+(.)", "${1}")
        ids = integer_ids(bare).fill_null(bare.hash().reinterpret(signed=True) * bare.is_not_null())
    mixed = ids.fill_null(0).to_numpy().view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray(((mixed >> np.uint64(32)) * np.uint64(shards)) >> np.uint64(32), np.int32)


def split_by(rows: pl.DataFrame, number: Integers, count: int) -> Iterator[tuple[int, pl.DataFrame]]:
    """Group rows by `number`, from 0 to count - 1. Yield each non-empty group with its number, in row order."""
    ordered, edges = rows[stable_order(number)], offsets(np.bincount(number, minlength=count)).tolist()
    return ((k, ordered[edges[k] : edges[k + 1]]) for k in range(count) if edges[k] < edges[k + 1])


def compress(rows: pl.DataFrame) -> bytes:
    """Serialize rows as an Arrow stream with LZ4 compression."""
    rows.write_ipc_stream(buffer := io.BytesIO(), compression="lz4")
    return buffer.getvalue()


def decompress(block: bytes) -> pl.DataFrame:
    """Read rows that `compress` serialized."""
    return pl.read_ipc_stream(block)


def _buffered(batches: Iterator[pl.DataFrame], size: float) -> Iterator[pl.DataFrame]:
    """Concatenate consecutive batches into frames of about `size` bytes."""
    buffer, used = [], 0.0
    for rows in batches:
        buffer.append(rows)
        # Each text value takes 16 bytes in addition to its characters.
        if (used := used + rows.estimated_size() + 16 * rows.height * rows.dtypes.count(pl.String())) >= size:
            yield pl.concat(buffer, rechunk=True)
            buffer, used = [], 0
    if buffer:
        yield pl.concat(buffer, rechunk=True)


def _texts(keys: Any) -> Iterator[str]:
    """Yield every string in a study's nested keys, including the names of the keys."""
    if isinstance(keys, str):
        yield keys
    elif isinstance(keys, dict | list | tuple):
        for item in keys.items() if isinstance(keys, dict) else keys:
            yield from _texts(item)
