"""Dealing each table's rows out to the shards, so that all of a person's rows meet in one."""

import io
import pickle
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from nestedcc.cohort.ids import plain_ids
from nestedcc.core.arrays import Integers, offsets, stable_order
from nestedcc.core.diagnostics import under_key
from nestedcc.pipeline.inputs import Inputs
from nestedcc.reading.inference.text_types import whole_labels
from nestedcc.reading.names import folded
from nestedcc.reading.sources import Part, Source
from nestedcc.reading.uses import Uses
from nestedcc.reading.values import BATCH_ROWS, gathered, tidy, unguarded
from nestedcc.study.schema import selections

# Some rows of one table, for one shard: the table's key, the rows' file, and the rows as compressed Arrow.
Packet: TypeAlias = tuple[str, str, bytes]


@dataclass(frozen=True)
class Partitioner:
    """How to deal one table. `names` are the stored columns that the study may need."""

    key: str
    names: list[str]
    id: str
    codes: list[str]

    def deal(self, batches: Iterable[Part], shards: int, buffer_bytes: float) -> Iterator[tuple[int, bytes]]:
        """Each packet has a fixed cost, so batches are dealt as many at a time as the buffer holds."""
        for origin, own in groupby(batches, lambda part: part.origin):
            for rows in _buffered((part.rows for part in own), buffer_bytes):
                with under_key(self.key):
                    shard = shard_of(rows[self.id], shards)
                for k, part in split_by(rows, shard, shards):
                    yield k, pickle.dumps((self.key, origin, packed(part)))


@dataclass(frozen=True)
class ShardedTable:
    """A table that the study reads. `home` is where its keys are written."""

    dealer: Partitioner
    source: Source
    home: str | None

    @property
    def names(self) -> list[str]:
        return self.dealer.names

    @cached_property
    def rows(self) -> int:
        return self.source.count_rows()

    def likeness(self) -> "Share":
        """A source of the same kind, without rows."""
        own = self.source
        return Share(own.names, own.is_text, own.lacks_integers, own.keys, own.separators)


@dataclass
class Share(Source):
    """A shard's rows of a table, as they were stored."""

    names: list[str]
    is_text: bool
    lacks_integers: bool
    keys: Collection[str]
    separators: Collection[str | None]
    packets: Sequence[Packet] = ()
    is_part = True

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        whole = [Part(origin, pl.concat(frames)) for origin, frames in self._by_origin(names)]
        return whole or [
            Part("the table", pl.DataFrame(schema=dict.fromkeys(names, pl.String if self.is_text else pl.Int64)))
        ]

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[Part]:
        for origin, frames in self._by_origin(names):
            yield from (Part(origin, rows) for rows in gathered(frames, BATCH_ROWS))

    def _by_origin(self, names: Sequence[str]) -> Iterator[tuple[str, Iterator[pl.DataFrame]]]:
        for origin, packets in groupby(self.packets, lambda packet: packet[1]):
            yield (
                origin,
                (unpacked(packet[2]).select(pl.selectors.by_name(names, require_all=False)) for packet in packets),
            )


def tables_to_partition(inputs: Inputs) -> dict[str, ShardedTable]:
    study = inputs.study
    used = {f"tables.{own.table}" for own in selections(study).values()}
    # Any column whose name is somewhere in the study. That spares a second account of what each key reads.
    text = folded("\n".join(_texts(study.model_dump()))) + " person_id"
    text += text.replace('""', '"')
    found = {}
    for key, table in inputs.tables.items():
        if key in used or not key.startswith("tables."):
            code = study.tables[key.removeprefix("tables.")].code if key in used else None
            names = [name for name in table.source.names if folded(name) in text]
            dealer = Partitioner(key, names, table.stored(table.id), [table.stored(code)] if code else [])
            found[key] = ShardedTable(dealer, table.source, table.home)
    return found


def with_packets(likenesses: Mapping[str, Share], packets: Sequence[Packet]) -> dict[str, Share]:
    return {key: replace(own, packets=[one for one in packets if one[0] == key]) for key, own in likenesses.items()}


def shard_of(ids: pl.Series, shards: int) -> Integers:
    """Ids that could link go to one shard, whatever their types."""
    ids = plain_ids(tidy(ids))
    if ids.dtype == pl.String:
        bare = unguarded(ids.str.strip_chars())
        if bare.str.starts_with("0").any():
            # 017 is not 17, but a warning says so if they meet.
            bare = bare.str.replace(r"^0+(.)", "${1}")
        ids = whole_labels(bare).fill_null(bare.hash().reinterpret(signed=True) * bare.is_not_null())
    mixed = ids.fill_null(0).to_numpy().view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray(((mixed >> np.uint64(32)) * np.uint64(shards)) >> np.uint64(32), np.int32)


def split_by(rows: pl.DataFrame, number: Integers, count: int) -> Iterator[tuple[int, pl.DataFrame]]:
    """The rows of each number that has any, in their order."""
    ordered, edges = rows[stable_order(number)], offsets(np.bincount(number, minlength=count)).tolist()
    return ((k, ordered[edges[k] : edges[k + 1]]) for k in range(count) if edges[k] < edges[k + 1])


def packed(rows: pl.DataFrame) -> bytes:
    rows.write_ipc_stream(buffer := io.BytesIO(), compression="lz4")
    return buffer.getvalue()


def unpacked(packet: bytes) -> pl.DataFrame:
    return pl.read_ipc_stream(packet)


def _buffered(batches: Iterator[pl.DataFrame], size: float) -> Iterator[pl.DataFrame]:
    waiting, held = [], 0.0
    for rows in batches:
        waiting.append(rows)
        # Text takes 16 bytes a value beside its letters.
        if (held := held + rows.estimated_size() + 16 * rows.height * rows.dtypes.count(pl.String())) >= size:
            yield pl.concat(waiting, rechunk=True)
            waiting, held = [], 0
    if waiting:
        yield pl.concat(waiting, rechunk=True)


def _texts(keys: Any) -> Iterator[str]:
    if isinstance(keys, str):
        yield keys
    elif isinstance(keys, dict | list | tuple):
        for own in keys.items() if isinstance(keys, dict) else keys:
            yield from _texts(own)
