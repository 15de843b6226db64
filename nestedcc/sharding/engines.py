"""What an engine does for a study in shards: it keeps them, runs a task on each, and shuffles between them.

Tasks hold all the epidemiology, and have no effect but their result. So an engine may run them anywhere, and again.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

from nestedcc.sharding.partitioning import ShardedTable

Outcome = TypeVar("Outcome")
# An engine's own handle on a value for each shard.
Kept: TypeAlias = Any
# From a shard's number and its value.
Task: TypeAlias = Callable[[int, Any], Outcome]


class Engine(Protocol):
    name: str
    fewest_shards: int
    # Whether this machine's tasks must take turns, to leave room for the sets.
    in_turns: bool

    def deal(self, tables: Sequence[ShardedTable], shards: int, buffer_bytes: float) -> Kept:
        """For each shard, a list of what the tables' dealers gave it, in the order of the rows."""
        ...

    def shuffle(self, kept: Kept, task: Task[Iterator[tuple[int, bytes]]], parts: int) -> Kept:
        """For each part, a list of what the tasks gave it."""
        ...

    def keep(self, kept: Kept, task: Task[tuple[Any, Outcome]], doing: str) -> tuple[Kept, list[Outcome]]:
        """Each task gives a value to keep, and one to hand back."""
        ...

    def results(self, kept: Kept, task: Task[Outcome], doing: str, alone: bool = False) -> list[Outcome]:
        """With `alone`, a task needs all of a machine's allowance."""
        ...

    def total(self, kept: Kept, task: Task[Outcome], add: Callable[[Outcome, Outcome], Outcome]) -> Outcome: ...

    def forget(self, kept: Kept) -> None: ...
