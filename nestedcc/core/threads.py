"""The thread pool on which the compiled kernels run."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

from nestedcc.core.context import scoped

Item = TypeVar("Item")
Result = TypeVar("Result")

# A chunk's covariates stay in the processor's cache, and its Python overhead is negligible.
CHUNK_ROWS = 32_768
# One thread reads the stream, and it cannot keep more workers than this busy.
_MAX_STREAM_THREADS = 8

_limit: ContextVar[int | None] = ContextVar("limit", default=None)


def thread_count() -> int:
    """Give the number of threads to use: the current limit, or else the number of available cores."""
    if limit := _limit.get():
        return limit
    # A batch job owns only the cores in its affinity mask, not the whole node.
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def limit_threads(threads: int | None) -> AbstractContextManager[object]:
    """Use at most this many threads within the block. None means all cores."""
    return scoped(_limit, threads)


def in_parallel(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply a task to each item on all threads.

    The results are in the items' order, so that a sum over them is the same for any number of threads.
    """
    results: dict[int, Result] = {}
    waiting = deque(range(len(items)))

    def work() -> None:
        try:
            while (k := _next(waiting)) is not None:
                results[k] = task(items[k])
        finally:
            # After an error or Ctrl-C, the other threads stop too.
            waiting.clear()

    # The caller works as well: waking a thread can take as long as a small task.
    pool, threads = _pool_of(os.getpid()), min(thread_count(), len(items))
    helpers = [pool.submit(copy_context().run, work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[k] for k in range(len(items))]


def map_stream(task: Callable[[Item], Result], items: Iterator[Item]) -> Iterator[Result]:
    """Apply a task to a stream of items, and yield the results in order. It reads ahead by one item for each thread."""
    workers = min(thread_count(), _MAX_STREAM_THREADS)
    if workers == 1:
        yield from map(task, items)
        return
    waiting: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            waiting.append(pool.submit(copy_context().run, task, item))
            if len(waiting) > workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _next(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@cache
def _pool_of(process: int) -> ThreadPoolExecutor:
    """Give this process's pool, since a forked child has none of its parent's threads. Threads start on demand."""
    return ThreadPoolExecutor(1024, thread_name_prefix=f"nestedcc-{process}")


def chunks(rows: int, size: int | None = None) -> list[slice]:
    """Split this many rows into consecutive slices of `size` rows."""
    size = size or CHUNK_ROWS
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
