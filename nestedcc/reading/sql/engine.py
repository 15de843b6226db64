"""Open DuckDB connections that have no access to other files or to the network."""

import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from nestedcc.core.threads import thread_count

Preparation = Callable[[duckdb.DuckDBPyConnection], None]

_SANDBOX = {"enable_external_access": False, "autoinstall_known_extensions": False, "autoload_known_extensions": False}


def connect(database: Path | None = None, prepare: Preparation | None = None) -> duckdb.DuckDBPyConnection:
    """Connect to a database file for reading, or to a shared in-memory database.

    In-memory connections with the same `prepare` function share one database, so any object that they create must be
    TEMP. `prepare` runs once, when that database is created.
    """
    if database is None:
        connection = _in_memory(os.getpid(), thread_count(), prepare).cursor()
    else:
        connection = duckdb.connect(database.absolute(), read_only=True, config=_config())
        connection.execute(f"SET threads = {thread_count()}")
    # The machine's time zone must not change a date.
    connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
    return connection


@cache
def _in_memory(process: int, threads: int, prepare: Preparation | None) -> duckdb.DuckDBPyConnection:
    """Create the shared in-memory database.

    It is cached because starting a database takes longer than most queries here. The process id is part of the cache
    key because a forked child needs a database of its own.
    """
    # Without a temporary folder, DuckDB never writes person-level data to disk without being asked.
    database = duckdb.connect(config={**_config(), "threads": threads, "temp_directory": ""})
    if prepare:
        prepare(database)
    return database


def _config() -> dict[str, Any]:
    """Return the settings of a new database."""
    # To Slurm, a limit of 0 means all of the node's memory. DuckDB would take it to mean none.
    if any(re.fullmatch(r"\s*0+[KMGT]?\s*", os.environ.get(f"SLURM_MEM_PER_{unit}", "")) for unit in ("NODE", "CPU")):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        return {**_SANDBOX, "memory_limit": f"{int(0.8 * size)}B"}
    return {**_SANDBOX}


class Stream:
    """Presents a frame to DuckDB as a plain Arrow stream, so that DuckDB need not import pyarrow and pandas."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self._frame = frame

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._frame.__arrow_c_stream__(requested_schema)
