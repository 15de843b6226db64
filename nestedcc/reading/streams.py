"""A table too large to hold, worked through in batches."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import polars as pl

from nestedcc.errors import InputError
from nestedcc.reading.tables import StoredTable
from nestedcc.reading.text_types import typed
from nestedcc.reading.values import is_all_empty, tidy
from nestedcc.threads import thread_count

Outcome = TypeVar("Outcome")

# One thread reads for all the others, and cannot feed more than a few.
_MOST_WORKERS = 8


def over_batches(task: Callable[[pl.DataFrame], Outcome], batches: Iterator[pl.DataFrame]) -> Iterator[Outcome]:
    """The results in order. Reading runs ahead of the work by no more than a batch for each thread."""
    workers = min(thread_count(), _MOST_WORKERS)
    if workers == 1:
        yield from map(task, batches)
        return
    waiting: deque[Future[Outcome]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for batch in batches:
            waiting.append(pool.submit(copy_context().run, task, batch))
            if len(waiting) > workers:
                yield waiting.popleft().result()
        for future in waiting:
            yield future.result()


class ColumnTypes:
    """The types that these columns would have if read whole. For text, finding them costs a pass over the table."""

    def __init__(self, table: StoredTable, names: Sequence[str], key: str) -> None:
        self._key = key
        self._is_text: dict[str, bool] = {}
        found: dict[str, set[pl.DataType]] = {name: set() for name in names if table.is_text}
        if found:
            for types in over_batches(_types_in, table.batches(names)):
                for name, dtype in types.items():
                    found[name].add(dtype)
        self._types = {name: _common(types) for name, types in found.items()}

    def typed(self, column: pl.Series) -> pl.Series:
        dtype = self._types.get(column.name)
        column = tidy(column if dtype is None or dtype == pl.String else typed(column).cast(dtype))
        is_text = column.dtype == pl.String
        if not is_all_empty(column) and self._is_text.setdefault(column.name, is_text) != is_text:
            raise InputError(f"{self._key}: {column.name!r} is text in only some files. Save it with one type in all.")
        return column


def _types_in(batch: pl.DataFrame) -> dict[str, pl.DataType]:
    columns = (typed(column.unique()) for column in batch)
    return {column.name: column.dtype for column in columns if not is_all_empty(column)}


def _common(types: set[pl.DataType]) -> pl.DataType:
    if len(types) <= 1:
        return next(iter(types), pl.Int64())
    if all(dtype.is_numeric() for dtype in types):
        return pl.Float64()
    return pl.Datetime("ms") if all(dtype.is_temporal() for dtype in types) else pl.String()
