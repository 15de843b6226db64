"""Shards on Spark, which shuffles, schedules and retries. Its tasks are the local engine's."""

import json
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from nestedcc.core.errors import InputError, Problem, error_from
from nestedcc.core.progress import detail
from nestedcc.core.threads import limit_threads
from nestedcc.core.version import __version__
from nestedcc.reading.sources import Part, Source
from nestedcc.sharding.engines import Outcome, Task
from nestedcc.sharding.partitioning import Partitioner, ShardedTable

# Bad input crosses the JVM as text, so it goes as a code that nothing on the way will cut or rewrap.
_BAD_INPUT = "nestedcc-input-error:"
_LOOPBACK = {"spark.driver.bindAddress": "127.0.0.1", "spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false"}
_ALONE = {"spark.driver.memory": "4g", "spark.driver.maxResultSize": "0", "spark.log.level": "OFF"}
_GUESSED_LETTERS = 32
_SET_UP_ELSEWHERE = ("PYSPARK_GATEWAY_PORT", "PYSPARK_SUBMIT_ARGS", "SPARK_CONF_DIR", "SPARK_HOME", "MASTER")


class SparkTable(Source):
    """A Spark DataFrame, whose rows only the executors see."""

    def __init__(self, frame: Any) -> None:
        self.frame, self.names = frame, list(frame.columns)

    def count_rows(self) -> int:
        return int(self.frame.count())

    def letters(self, names: Sequence[str]) -> dict[str, float]:
        return {name: _GUESSED_LETTERS for name, kind in self.frame.dtypes if name in names and kind == "string"}


def check_tables(tables: Iterable[ShardedTable]) -> None:
    for table in tables:
        for file in (file for file in table.source.files if not _is_parquet(file)):
            raise InputError(
                f"The engine spark reads Parquet files and Spark DataFrames, and {table.dealer.key} is {file.name}. "
                "Convert it, or use the local engine."
            )


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1"


@contextmanager
def spark_engine(master: str | None, scratch: Path | None) -> Iterator["SparkEngine"]:
    """On the session that is active. Without one, it starts its own, and stops it afterwards."""
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise InputError('The engine spark needs pyspark. In nestedcc\'s folder, run: pip install ".[spark]"') from None
    if (active := SparkSession.getActiveSession()) is not None:
        if "connect" in type(active).__module__:
            raise InputError("The engine spark does not support Spark Connect. Use a session on the cluster itself.")
        with closing(SparkEngine(active.sparkContext)) as engine:
            yield engine
        return
    builder = SparkSession.builder.appName("nestedcc").config("spark.ui.showConsoleProgress", "false")
    if scratch is not None:
        builder = builder.config("spark.local.dir", str(scratch.absolute()))
    is_ours = master.startswith("local") if master else not any(map(os.environ.get, _SET_UP_ELSEWHERE))
    if is_ours:
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        builder = builder.config(map=_LOOPBACK | _ALONE)
    try:
        session = (builder.master(master or "local[*]") if master or is_ours else builder).getOrCreate()
    except Exception as error:
        cause = next((line for line in str(error).splitlines() if "Exception" in line), str(error).partition("\n")[0])
        raise InputError(
            f"Spark did not start: {cause.strip(': .')}. It needs Java 17 or later, and a master that it can reach."
        ) from None
    try:
        yield SparkEngine(session.sparkContext)
    finally:
        session.stop()


@dataclass(frozen=True)
class _Partitions:
    """A partition for each shard, of one pickle or, if `shuffled`, of any number with their places."""

    rdd: Any
    shuffled: bool = False

    def each(self, task: Task[Iterable[Any]]) -> Any:
        return self.rdd.mapPartitionsWithIndex(partial(_on_partition, task, self.shuffled))


class SparkEngine:
    name, in_turns = "spark", False

    def __init__(self, context: Any) -> None:
        self._context, self._kept = context, list[_Partitions]()
        self.fewest_shards = max(int(context.defaultParallelism), 2)
        with _translated():
            theirs = context.parallelize([0], 1).map(lambda _: _versions_there()).collect()[0]
        if theirs != (__version__, pl.__version__):
            raise InputError(
                f"Spark's executors need nestedcc {__version__} and polars {pl.__version__}, as here, and have "
                f"{' and '.join(theirs)}. Install those on every node, for the Python that PYSPARK_PYTHON names."
            )

    def deal(self, tables: Sequence[ShardedTable], shards: int, buffer_bytes: float) -> _Partitions:
        dealt, sections = [], []
        for table in tables:
            if isinstance(table.source, SparkTable):
                frame = table.source.frame.select(*(f"`{name.replace('`', '``')}`" for name in table.names))
                packets = frame.mapInArrow(
                    partial(_deal_arrow, table.dealer, shards, buffer_bytes), "shard int, packet binary"
                )
                dealt.append(packets.rdd.map(lambda row: (row[0], bytes(row[1]))))
            else:
                sections += [(table.dealer, section) for section in table.source.sections()]
        if sections:
            listed = self._context.parallelize(sections, len(sections))
            dealt.append(listed.flatMap(partial(_deal_section, shards, buffer_bytes)))
        return self._shuffled(self._context.union(dealt), shards)

    def shuffle(self, kept: _Partitions, task: Task[Iterator[tuple[int, bytes]]], parts: int) -> _Partitions:
        return self._shuffled(kept.each(task), parts)

    def keep(self, kept: _Partitions, task: Task[tuple[Any, Outcome]], doing: str) -> tuple[_Partitions, list[Outcome]]:
        from pyspark import StorageLevel

        detail(f"{doing}s, on Spark")
        pairs = kept.each(lambda k, value: [tuple(map(_pickled, task(k, value)))]).persist(StorageLevel.DISK_ONLY)
        self._kept.append(new := _Partitions(pairs))
        with _translated():
            return new, [pickle.loads(own) for own in pairs.values().collect()]

    def results(self, kept: _Partitions, task: Task[Outcome], doing: str, alone: bool = False) -> list[Outcome]:
        detail(f"{doing}s, on Spark")
        with _translated():
            return list(kept.each(lambda k, value: [task(k, value)]).collect())

    def total(self, kept: _Partitions, task: Task[Outcome], add: Callable[[Outcome, Outcome], Outcome]) -> Outcome:
        with _translated():
            found: Outcome = kept.each(lambda k, value: [task(k, value)]).treeReduce(add)
        return found

    def forget(self, kept: _Partitions) -> None:
        kept.rdd.unpersist()

    def close(self) -> None:
        for kept in self._kept:
            self.forget(kept)

    def _shuffled(self, packets: Any, parts: int) -> _Partitions:
        placed = packets.mapPartitionsWithIndex(
            lambda k, own: ((part, (k, place, packet)) for place, (part, packet) in enumerate(own))
        )
        return _Partitions(placed.partitionBy(parts, int), shuffled=True)


def _pickled(value: Any) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def _on_partition(task: Task[Iterable[Any]], shuffled: bool, k: int, items: Iterator[Any]) -> Iterator[Any]:
    with _as_task():
        yield from task(
            k, [own[2] for own in sorted(own for _, own in items)] if shuffled else pickle.loads(next(items)[0])
        )
        # A worker that leaves input unread is not used again.
        yield from items


def _deal_section(shards: int, buffer_bytes: float, item: tuple[Partitioner, Source]) -> Iterator[tuple[int, bytes]]:
    dealer, section = item
    with _as_task():
        yield from dealer.deal(section.batches(dealer.names, dealer.codes), shards, buffer_bytes)


def _deal_arrow(dealer: Partitioner, shards: int, buffer_bytes: float, batches: Iterator[Any]) -> Iterator[Any]:
    import pyarrow

    with _as_task():
        parts = (Part("the Spark DataFrame", pl.DataFrame(batch)) for batch in batches)
        for shard, packet in dealer.deal(parts, shards, buffer_bytes):
            yield pyarrow.record_batch([pyarrow.array([shard], "int32"), pyarrow.array([packet])], ["shard", "packet"])


@contextmanager
def _as_task() -> Iterator[None]:
    """Spark gives each task one core."""
    try:
        with limit_threads(1):
            yield
    except InputError as error:
        raise RuntimeError(_BAD_INPUT + json.dumps(list(map(asdict, error.problems))).encode().hex()) from None


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if found := re.search(f"{_BAD_INPUT}([0-9a-f]+)", str(error)):
            raise error_from(Problem(**fields) for fields in json.loads(bytes.fromhex(found[1]))) from None
        if "No module named 'nestedcc" in str(error):
            raise InputError(
                "Spark's executors lack nestedcc. Install it on every node, for the Python that PYSPARK_PYTHON names."
            ) from None
        raise


def _versions_there() -> tuple[str, str]:
    return __version__, pl.__version__
