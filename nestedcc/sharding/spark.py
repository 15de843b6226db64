"""Implement the Spark engine. Spark shuffles, schedules and retries the same tasks that the local engine runs."""

import json
import os
import pickle
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

import polars as pl

from nestedcc.core.errors import InputError, Problem, error_from, missing_extra
from nestedcc.core.progress import detail
from nestedcc.core.threads import limit_threads
from nestedcc.core.version import __version__
from nestedcc.reading.sources import Part, Source
from nestedcc.sharding.engines import Reducer, ResultT, Task
from nestedcc.sharding.partitioning import Partitioner, ShardedTable, ShuffleOutput

# An InputError passes through the JVM as text. It is sent as hex after this prefix, so nothing cuts or rewraps it.
_INPUT_ERROR_PREFIX = "nestedcc-input-error:"
_LOOPBACK = {"spark.driver.bindAddress": "127.0.0.1", "spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false"}
_LOCAL_SETTINGS = {"spark.driver.memory": "4g", "spark.driver.maxResultSize": "0", "spark.log.level": "OFF"}
_GUESSED_TEXT_LENGTH = 32
_SPARK_VARIABLES = ("PYSPARK_GATEWAY_PORT", "PYSPARK_SUBMIT_ARGS", "SPARK_CONF_DIR", "SPARK_HOME", "MASTER")


class SparkTable(Source):
    """A Spark DataFrame as a `Source`. Only the executors read its rows."""

    def __init__(self, frame: Any) -> None:
        self.frame, self.names = frame, list(frame.columns)

    def count_rows(self) -> int:
        return int(self.frame.count())

    def letters(self, names: Sequence[str]) -> dict[str, float]:
        return {name: _GUESSED_TEXT_LENGTH for name, kind in self.frame.dtypes if name in names and kind == "string"}


def check_tables(tables: Iterable[ShardedTable]) -> None:
    """Raise an InputError if a table has a file that is not Parquet."""
    for table in tables:
        for file in (file for file in table.source.files if not _is_parquet(file)):
            raise InputError(
                "The engine spark reads only Parquet files and Spark DataFrames, but "
                f"{table.partitioner.key} is {file.name}. Convert it, or use the local engine."
            )


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1"


@contextmanager
def spark_engine(master: str | None, scratch: Path | None) -> Iterator["SparkEngine"]:
    """Yield an engine on the active Spark session. If there is none, start a session and stop it afterwards."""
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise missing_extra("The engine spark", "pyspark", "spark") from None
    if (active := SparkSession.getActiveSession()) is not None:
        if "connect" in type(active).__module__:
            raise InputError("The engine spark does not support Spark Connect. Use a session on the cluster itself.")
        with closing(SparkEngine(active.sparkContext)) as engine:
            yield engine
        return
    builder = SparkSession.builder.appName("nestedcc").config("spark.ui.showConsoleProgress", "false")
    if scratch is not None:
        builder = builder.config("spark.local.dir", str(scratch.absolute()))
    is_local = master.startswith("local") if master else not any(map(os.environ.get, _SPARK_VARIABLES))
    if is_local:
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        builder = builder.config(map=_LOOPBACK | _LOCAL_SETTINGS)
    try:
        session = (builder.master(master or "local[*]") if master or is_local else builder).getOrCreate()
    except Exception as error:
        cause = next((line for line in str(error).splitlines() if "Exception" in line), str(error).partition("\n")[0])
        hint = "It needs Java 17 or later, and a master that it can reach."
        raise InputError(f"Spark did not start: {cause.strip(': .')}. {hint}") from None
    try:
        yield SparkEngine(session.sparkContext)
    finally:
        session.stop()


@dataclass(frozen=True)
class _Partitions:
    """A dataset as an RDD, with one partition for each shard.

    A partition holds one pickled value or, if `shuffled`, any number of blocks, each with a key that gives its order.
    """

    rdd: Any
    shuffled: bool = False

    def flat_map(self, task: Task[Iterable[Any]]) -> Any:
        """Return an RDD with all the items that the task yields for each partition."""
        return self.rdd.mapPartitionsWithIndex(partial(_on_partition, task, self.shuffled))

    def map(self, task: Task[Any]) -> Any:
        """Return an RDD with the task's one result for each partition."""
        return self.flat_map(lambda k, value: [task(k, value)])


class SparkEngine:
    """An `Engine` that runs tasks on Spark's executors. See `Engine` for what each method does."""

    name, is_serial = "spark", False

    def __init__(self, context: Any) -> None:
        self._context, self._persisted = context, list[_Partitions]()
        self.min_shards = max(int(context.defaultParallelism), 2)
        with _decode_errors():
            versions = context.parallelize([0], 1).map(lambda _: _executor_versions()).collect()[0]
        if versions != (__version__, pl.__version__):
            raise InputError(
                f"Spark's executors need nestedcc {__version__} and polars {pl.__version__}, as on the driver, but "
                f"have {' and '.join(versions)}. Install them on each node, for the Python that PYSPARK_PYTHON names."
            )

    def partition(self, tables: Sequence[ShardedTable], shards: int, buffer_bytes: float) -> _Partitions:
        rdds, sections = [], []
        for table in tables:
            if isinstance(table.source, SparkTable):
                frame = table.source.frame.select(*(f"`{name.replace('`', '``')}`" for name in table.names))
                task = partial(_partition_arrow, table.partitioner, shards, buffer_bytes)
                blocks = frame.mapInArrow(task, "shard int, block binary")
                rdds.append(blocks.rdd.map(lambda row: (row[0], bytes(row[1]))))
            else:
                sections += [(table.partitioner, section) for section in table.source.sections()]
        if sections:
            section_rdd = self._context.parallelize(sections, len(sections))
            rdds.append(section_rdd.flatMap(partial(_partition_section, shards, buffer_bytes)))
        return self._shuffled(self._context.union(rdds), shards)

    def shuffle(self, dataset: _Partitions, task: Task[ShuffleOutput], parts: int) -> _Partitions:
        return self._shuffled(dataset.flat_map(task), parts)

    def persist(
        self, dataset: _Partitions, task: Task[tuple[Any, ResultT]], label: str
    ) -> tuple[_Partitions, list[ResultT]]:
        from pyspark import StorageLevel

        detail(f"{label}s, on Spark")
        pairs = dataset.map(lambda k, value: tuple(map(_pickled, task(k, value)))).persist(StorageLevel.DISK_ONLY)
        self._persisted.append(output := _Partitions(pairs))
        with _decode_errors():
            return output, [pickle.loads(result) for result in pairs.values().collect()]

    def collect(self, dataset: _Partitions, task: Task[ResultT], label: str, exclusive: bool = False) -> list[ResultT]:
        detail(f"{label}s, on Spark")
        with _decode_errors():
            return list(dataset.map(task).collect())

    def map_reduce(self, dataset: _Partitions, task: Task[ResultT], add: Reducer[ResultT]) -> ResultT:
        with _decode_errors():
            return cast(ResultT, dataset.map(task).treeReduce(add))

    def unpersist(self, dataset: _Partitions) -> None:
        dataset.rdd.unpersist()

    def close(self) -> None:
        """Unpersist every dataset, because a session that the user started outlives the run."""
        for dataset in self._persisted:
            self.unpersist(dataset)

    def _shuffled(self, blocks: Any, parts: int) -> _Partitions:
        """Send each (partition, block) pair to its partition, with a key by which the blocks can be put in order."""
        keyed = blocks.mapPartitionsWithIndex(
            lambda k, pairs: ((part, (k, position, block)) for position, (part, block) in enumerate(pairs))
        )
        return _Partitions(keyed.partitionBy(parts, int), shuffled=True)


def _pickled(value: Any) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def _on_partition(task: Task[Iterable[Any]], shuffled: bool, k: int, items: Iterator[Any]) -> Iterator[Any]:
    """Load the value of partition k on an executor, and yield what the task yields for it."""
    with _executor_context():
        yield from task(k, [pair[1][2] for pair in sorted(items)] if shuffled else pickle.loads(next(items)[0]))
        # Exhaust the input, because Spark does not reuse a Python worker that leaves any of it unread.
        yield from items


def _partition_section(shards: int, buffer_bytes: float, item: tuple[Partitioner, Source]) -> ShuffleOutput:
    """Read one section of a file on an executor, and yield its (shard, block) pairs."""
    partitioner, section = item
    with _executor_context():
        yield from partitioner.partition(section.batches(partitioner.names, partitioner.codes), shards, buffer_bytes)


def _partition_arrow(
    partitioner: Partitioner, shards: int, buffer_bytes: float, batches: Iterator[Any]
) -> Iterator[Any]:
    """Partition the Arrow batches of a Spark DataFrame, and yield each (shard, block) pair as a one-row batch."""
    import pyarrow

    with _executor_context():
        parts = (Part("the Spark DataFrame", pl.DataFrame(batch)) for batch in batches)
        for shard, block in partitioner.partition(parts, shards, buffer_bytes):
            yield pyarrow.record_batch([pyarrow.array([shard], "int32"), pyarrow.array([block])], ["shard", "block"])


@contextmanager
def _executor_context() -> Iterator[None]:
    """Limit a task to the one core that Spark gives it, and encode any InputError for the driver."""
    try:
        with limit_threads(1):
            yield
    except InputError as error:
        raise RuntimeError(_INPUT_ERROR_PREFIX + json.dumps(list(map(asdict, error.problems))).encode().hex()) from None


@contextmanager
def _decode_errors() -> Iterator[None]:
    """Raise an executor's InputError again on the driver, and explain a failure to import nestedcc."""
    try:
        yield
    except Exception as error:
        if match := re.search(f"{_INPUT_ERROR_PREFIX}([0-9a-f]+)", str(error)):
            raise error_from(Problem(**fields) for fields in json.loads(bytes.fromhex(match[1]))) from None
        if "No module named 'nestedcc" in str(error):
            hint = "Install it on every node, for the Python that PYSPARK_PYTHON names."
            raise InputError(f"nestedcc is not installed on Spark's executors. {hint}") from None
        raise


def _executor_versions() -> tuple[str, str]:
    """Return the versions of nestedcc and polars on the machine that runs this function."""
    return __version__, pl.__version__
