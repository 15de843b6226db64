"""Define the interface of an engine, which stores partitioned data, runs a task on each partition, and shuffles.

The tasks contain all of the epidemiology, and have no side effects. An engine may therefore run them on any machine,
and may retry them.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

from nestedcc.sharding.partitioning import ShardedTable, ShuffleOutput

ResultT = TypeVar("ResultT")
# An engine's opaque handle on a distributed dataset, which has one value for each partition.
Dataset: TypeAlias = Any
# A function of a partition's number and its value.
Task: TypeAlias = Callable[[int, Any], ResultT]
Reducer: TypeAlias = Callable[[ResultT, ResultT], ResultT]


class Engine(Protocol):
    """The operations of distributed computing that a study in shards needs.

    A `label` names one unit of work, such as "shard", in the progress messages.

    Attributes:
        name: The engine's name, as recorded in the manifest.
        min_shards: The smallest number of shards to use.
        is_serial: Whether tasks on this machine must run one at a time, to leave memory for the sets.
    """

    name: str
    min_shards: int
    is_serial: bool

    def partition(self, tables: Sequence[ShardedTable], shards: int, buffer_bytes: float) -> Dataset:
        """Partition the tables by person. Each shard's value is a list of its blocks, in the order of the rows."""

    def shuffle(self, dataset: Dataset, task: Task[ShuffleOutput], parts: int) -> Dataset:
        """Repartition a dataset. Tasks yield (partition, block) pairs, and each new value is a list of blocks."""

    def persist(self, dataset: Dataset, task: Task[tuple[Any, ResultT]], label: str) -> tuple[Dataset, list[ResultT]]:
        """Run a task that returns a pair. Store the first items as a new dataset, and collect the second items."""

    def collect(self, dataset: Dataset, task: Task[ResultT], label: str, exclusive: bool = False) -> list[ResultT]:
        """Run a task on each partition, and return the results in order.

        With `exclusive`, each task needs all of the memory that is allowed on its machine.
        """

    def map_reduce(self, dataset: Dataset, task: Task[ResultT], add: Reducer[ResultT]) -> ResultT:
        """Run a task on each partition, and combine the results with `add`."""

    def unpersist(self, dataset: Dataset) -> None:
        """Free the storage of a dataset that is no longer needed."""
