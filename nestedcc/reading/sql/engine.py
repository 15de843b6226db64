"""DuckDB, with no access to other files or to the network."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path

import duckdb
import polars as pl

from nestedcc.core.threads import thread_count

Preparation = Callable[[duckdb.DuckDBPyConnection], None]

_CLOSED = {"enable_external_access": False, "autoinstall_known_extensions": False, "autoload_known_extensions": False}


def connect(database: Path | None = None, prepare: Preparation | None = None) -> duckdb.DuckDBPyConnection:
    """Without a file, what the connection makes must be TEMP: others with the same `prepare` share its database."""
    if database is None:
        connection = _in_memory(os.getpid(), thread_count(), prepare).cursor()
    else:
        connection = duckdb.connect(database.absolute(), read_only=True, config={**_CLOSED})
        connection.execute(f"SET threads = {thread_count()}")
    # The machine's time zone must not move a date.
    connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
    return connection


@cache
def _in_memory(process: int, threads: int, prepare: Preparation | None) -> duckdb.DuckDBPyConnection:
    """Starting a database takes longer than most queries here. A forked child needs its own."""
    # With no folder to spill to, person-level data never land on a disk unasked.
    database = duckdb.connect(config={**_CLOSED, "threads": threads, "temp_directory": ""})
    if prepare:
        prepare(database)
    return database


class Stream:
    """Shows DuckDB a frame as a bare Arrow stream, which spares it importing pyarrow and pandas."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self._frame = frame

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._frame.__arrow_c_stream__(requested_schema)
