"""Implement the local engine, which keeps two shards at a time in memory and the rest in a scratch folder."""

import pickle
import shutil
import socket
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial, reduce
from itertools import count
from pathlib import Path
from threading import Event, Lock
from typing import Any

from nestedcc.core.cleanup import on_exit
from nestedcc.core.errors import InputError
from nestedcc.core.memory import release_memory
from nestedcc.core.progress import detail, report_to
from nestedcc.core.threads import limit_threads, thread_count
from nestedcc.sharding.engines import Reducer, ResultT, Task
from nestedcc.sharding.partitioning import ShardedTable, ShuffleOutput
from nestedcc.store.lock import try_lock

_PREFIX = "nestedcc-scratch-"
# The file in a scratch folder that names the machine whose run has locked it.
_OWNER = "host"
_MAX_WORKERS = 2


@dataclass(frozen=True)
class _Files:
    """A dataset on disk, with one file for each partition.

    A file holds one pickled value or, if `shuffled`, any number of blocks, each with a key that gives its order.
    """

    folder: Path
    count: int
    shuffled: bool = False

    def load(self, k: int) -> Any:
        """Read the value of partition k. After a shuffle, that is the list of its blocks in order."""
        file = self.folder / str(k)
        if not file.exists():
            return []
        with file.open("rb") as opened:
            if not self.shuffled:
                return pickle.load(opened)
            keyed = []
            while opened.peek(1):
                keyed.append(pickle.load(opened))
        return [block for _, block in sorted(keyed, key=lambda item: item[0])]


@contextmanager
def local_engine(scratch: Path | None) -> Iterator["LocalEngine"]:
    """Yield an engine that works in a new private folder under `scratch`, and delete the folder afterwards."""
    parent = scratch or Path(tempfile.gettempdir())
    try:
        parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(parent)
        # mkdtemp makes a folder that only its owner can read.
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
        with on_exit(partial(_remove, folder)), try_lock(folder, is_required=True) as is_locked:
            (folder / _OWNER).write_text(socket.gethostname() if is_locked else "", "utf-8")
            yield LocalEngine(folder)
    except OSError as error:
        raise InputError(
            f"The scratch folder in {parent} cannot be used: {error.strerror or error}. "
            "Free some space there, or name another with --scratch."
        ) from None


def _remove(folder: Path) -> None:
    """Delete a scratch folder. It is renamed first, so that a task that is still running cannot add files to it."""
    renamed = folder.with_name(f"{folder.name}-over")
    with suppress(OSError):
        folder.rename(renamed)
    for path in (renamed, folder):
        shutil.rmtree(path, ignore_errors=True)


def _remove_abandoned(parent: Path) -> None:
    """Delete the scratch folders of runs that were killed, because they contain person-level data.

    A folder is abandoned if its lock is free, since a lock ends with the process that holds it. That proves nothing if
    its run had no lock, or ran on another machine, because some cluster file systems lock only within each node.
    """
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            # Skip a folder without data, which may belong to a new run that has not locked it yet.
            if folder.is_symlink() or not any(path.name.isdecimal() for path in folder.iterdir()):
                continue
            if (folder / _OWNER).exists() and (folder / _OWNER).read_text("utf-8") != socket.gethostname():
                continue
            with try_lock(folder, is_required=True) as is_free:
                for path in folder.iterdir() if is_free else ():
                    shutil.rmtree(path, ignore_errors=True)
            if is_free:
                shutil.rmtree(folder)


class LocalEngine:
    """An `Engine` that runs tasks on threads of this process. See `Engine` for what each method does."""

    name, min_shards, is_serial = "local", 1, False

    def __init__(self, folder: Path) -> None:
        self._folder, self._numbers, self._stopped = folder, count(), Event()

    def partition(self, tables: Sequence[ShardedTable], shards: int, buffer_bytes: float) -> _Files:
        sections = [(table.partitioner, section) for table in tables for section in table.source.sections()]

        def blocks_of(k: int) -> ShuffleOutput:
            partitioner, section = sections[k]
            return partitioner.partition(section.batches(partitioner.names, partitioner.codes), shards, buffer_bytes)

        return self._write_blocks(blocks_of, len(sections), shards, "part of the tables")

    def shuffle(self, dataset: _Files, task: Task[ShuffleOutput], parts: int) -> _Files:
        return self._write_blocks(lambda k: task(k, dataset.load(k)), dataset.count, parts, "shard")

    def persist(self, dataset: _Files, task: Task[tuple[Any, ResultT]], label: str) -> tuple[_Files, list[ResultT]]:
        output = self._new_dataset(dataset.count)

        def run_and_store(k: int) -> ResultT:
            value, result = task(k, dataset.load(k))
            with (output.folder / str(k)).open("wb") as file:
                pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
            return result

        return output, list(self._run_tasks(run_and_store, dataset.count, label))

    def collect(self, dataset: _Files, task: Task[ResultT], label: str, exclusive: bool = False) -> list[ResultT]:
        return list(self._run_tasks(lambda k: task(k, dataset.load(k)), dataset.count, label, exclusive))

    def map_reduce(self, dataset: _Files, task: Task[ResultT], add: Reducer[ResultT]) -> ResultT:
        return reduce(add, self._run_tasks(lambda k: task(k, dataset.load(k)), dataset.count, ""))

    def unpersist(self, dataset: _Files) -> None:
        for k in range(dataset.count):
            (dataset.folder / str(k)).unlink(missing_ok=True)

    def _new_dataset(self, files: int, shuffled: bool = False) -> _Files:
        """Create an empty dataset in a new numbered subfolder."""
        (folder := self._folder / str(next(self._numbers))).mkdir()
        return _Files(folder, files, shuffled)

    def _write_blocks(self, blocks_of: Callable[[int], ShuffleOutput], tasks: int, parts: int, label: str) -> _Files:
        """Run the tasks, and append each block that they yield to the file of its partition."""
        output, lock = self._new_dataset(parts, shuffled=True), Lock()

        def write(k: int) -> None:
            for position, (part, block) in enumerate(blocks_of(k)):
                if self._stopped.is_set():
                    return
                with lock, (output.folder / str(part)).open("ab") as file:
                    pickle.dump(((k, position), block), file)

        deque(self._run_tasks(write, tasks, label), 0)
        return output

    def _run_tasks(
        self, task: Callable[[int], ResultT], tasks: int, label: str, serial: bool = False
    ) -> Iterator[ResultT]:
        """Run the tasks on a thread pool, and yield their results in the order of the tasks.

        The fixed order keeps floating-point sums independent of which task finishes first.
        """
        workers = 1 if self.is_serial or serial else min(_MAX_WORKERS, thread_count())
        threads = thread_count() // workers

        def run(k: int) -> ResultT:
            try:
                with limit_threads(threads), report_to(None):
                    return task(k)
            finally:
                release_memory()

        pending: deque[Future[ResultT]] = deque()
        with ThreadPoolExecutor(workers) as pool:
            try:
                for k in range(tasks + workers):
                    if k < tasks:
                        pending.append(pool.submit(copy_context().run, run, k))
                    if k >= workers:
                        yield pending.popleft().result()
                        if label:
                            detail(f"{label} {k - workers + 1} of {tasks}")
            except BaseException:
                self._stopped.set()
                pool.shutdown(cancel_futures=True)
                raise
