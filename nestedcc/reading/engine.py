"""DuckDB, with no access to other files or to the network."""

from pathlib import Path

import duckdb

from nestedcc.threads import thread_count


def connect(database: Path | None = None) -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect(
        ":memory:" if database is None else database.absolute(),
        read_only=database is not None,
        config={
            "enable_external_access": False,
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
        },
    )
    # The machine's time zone must not move a date.
    connection.execute(f"SET threads = {thread_count()}; SET TimeZone = 'UTC'; SET enable_progress_bar = false")
    return connection
