"""Shards on this machine: two at a time in memory, and the rest in a scratch folder."""

import pickle
import shutil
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
from nestedcc.core.memory import release
from nestedcc.core.progress import detail, watched_by
from nestedcc.core.threads import limit_threads, thread_count
from nestedcc.sharding.engines import Outcome, Task
from nestedcc.sharding.partitioning import ShardedTable
from nestedcc.store.lock import try_lock

_PREFIX = "nestedcc-scratch-"
_AT_ONCE = 2


@dataclass(frozen=True)
class _Files:
    """A file for each shard, of one pickle or, if `shuffled`, of any number with their places."""

    folder: Path
    count: int
    shuffled: bool = False

    def load(self, k: int) -> Any:
        file = self.folder / str(k)
        if not file.exists():
            return []
        with file.open("rb") as opened:
            if not self.shuffled:
                return pickle.load(opened)
            placed = []
            while opened.peek(1):
                placed.append(pickle.load(opened))
        return [packet for _, packet in sorted(placed, key=lambda own: own[0])]


@contextmanager
def local_engine(scratch: Path | None) -> Iterator["LocalEngine"]:
    parent = scratch or Path(tempfile.gettempdir())
    try:
        parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(parent)
        # Only its owner can read it.
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
        with on_exit(partial(_remove, folder)), try_lock(folder):
            yield LocalEngine(folder)
    except OSError as error:
        raise InputError(
            f"The scratch folder in {parent} cannot be used: {error.strerror or error}. "
            "Free some space there, or name another with --scratch."
        ) from None


def _remove(folder: Path) -> None:
    """Renamed first, so that a task which is still at work can add nothing to it."""
    doomed = folder.with_name(f"{folder.name}-over")
    with suppress(OSError):
        folder.rename(doomed)
    for own in (doomed, folder):
        shutil.rmtree(own, ignore_errors=True)


def _remove_abandoned(parent: Path) -> None:
    """A run that was killed has left person-level data behind. Its lock ended with it."""
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            # A new folder has no data before it has its lock.
            if not folder.is_symlink() and any(own.name.isdecimal() for own in folder.iterdir()):
                with try_lock(folder) as is_free:
                    for own in folder.iterdir() if is_free else ():
                        shutil.rmtree(own, ignore_errors=True)
                folder.rmdir()


class LocalEngine:
    name, fewest_shards, in_turns = "local", 1, False

    def __init__(self, folder: Path) -> None:
        self._folder, self._numbers, self._stopped = folder, count(), Event()

    def deal(self, tables: Sequence[ShardedTable], shards: int, buffer_bytes: float) -> _Files:
        sections = [(table.dealer, section) for table in tables for section in table.source.sections()]

        def dealt(k: int) -> Iterator[tuple[int, bytes]]:
            dealer, section = sections[k]
            return dealer.deal(section.batches(dealer.names, dealer.codes), shards, buffer_bytes)

        return self._scattered(dealt, len(sections), shards, "part of the tables")

    def shuffle(self, kept: _Files, task: Task[Iterator[tuple[int, bytes]]], parts: int) -> _Files:
        return self._scattered(lambda k: task(k, kept.load(k)), kept.count, parts, "shard")

    def keep(self, kept: _Files, task: Task[tuple[Any, Outcome]], doing: str) -> tuple[_Files, list[Outcome]]:
        new = self._new(kept.count)

        def stored(k: int) -> Outcome:
            value, outcome = task(k, kept.load(k))
            with (new.folder / str(k)).open("wb") as file:
                pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
            return outcome

        return new, list(self._each(stored, kept.count, doing))

    def results(self, kept: _Files, task: Task[Outcome], doing: str, alone: bool = False) -> list[Outcome]:
        return list(self._each(lambda k: task(k, kept.load(k)), kept.count, doing, 1 if alone else _AT_ONCE))

    def total(self, kept: _Files, task: Task[Outcome], add: Callable[[Outcome, Outcome], Outcome]) -> Outcome:
        return reduce(add, self._each(lambda k: task(k, kept.load(k)), kept.count, ""))

    def forget(self, kept: _Files) -> None:
        for k in range(kept.count):
            (kept.folder / str(k)).unlink(missing_ok=True)

    def _new(self, files: int, shuffled: bool = False) -> _Files:
        (folder := self._folder / str(next(self._numbers))).mkdir()
        return _Files(folder, files, shuffled)

    def _scattered(
        self, dealt: Callable[[int], Iterator[tuple[int, bytes]]], tasks: int, parts: int, doing: str
    ) -> _Files:
        new, writing = self._new(parts, shuffled=True), Lock()

        def write(k: int) -> None:
            for place, (part, packet) in enumerate(dealt(k)):
                if self._stopped.is_set():
                    return
                with writing, (new.folder / str(part)).open("ab") as file:
                    pickle.dump(((k, place), packet), file)

        deque(self._each(write, tasks, doing), 0)
        return new

    def _each(self, task: Callable[[int], Outcome], tasks: int, doing: str, most: int = _AT_ONCE) -> Iterator[Outcome]:
        """In order, so that sums do not depend on which is first to finish."""
        workers = 1 if self.in_turns else min(most, thread_count())
        threads = thread_count() // workers

        def run(k: int) -> Outcome:
            try:
                with limit_threads(threads), watched_by(None):
                    return task(k)
            finally:
                release()

        waiting: deque[Future[Outcome]] = deque()
        with ThreadPoolExecutor(workers) as pool:
            try:
                for k in range(tasks + workers):
                    if k < tasks:
                        waiting.append(pool.submit(copy_context().run, run, k))
                    if k >= workers:
                        yield waiting.popleft().result()
                        if doing:
                            detail(f"{doing} {k - workers + 1} of {tasks}")
            except BaseException:
                self._stopped.set()
                pool.shutdown(cancel_futures=True)
                raise
