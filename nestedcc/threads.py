"""The thread pool under which kernels run."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# A chunk's covariates stay in the processor's cache, and its Python overhead is negligible.
CHUNK_ROWS = 32_768

_limit: ContextVar[int | None] = ContextVar("limit", default=None)


def thread_count() -> int:
    if limit := _limit.get():
        return limit
    # A batch job owns only the cores in its affinity mask, not the whole node.
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def limit_threads(threads: int | None) -> Iterator[None]:
    token = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(token)


def in_parallel(task: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """Results come in the items' order, so that a sum over them is the same for any thread count."""
    workers = min(thread_count(), len(items))
    if workers <= 1:
        return [task(item) for item in items]
    # A pool kept between calls would hang in a forked child process.
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(task, items))
    finally:
        pool.shutdown(cancel_futures=True)


def chunks(rows: int, size: int | None = None) -> list[slice]:
    size = size or CHUNK_ROWS
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
