"""Read a table or view from a DuckDB or SQLite file, which is opened read-only."""

import os
import sqlite3
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import duckdb
import polars as pl

from nestedcc.core.errors import InputError, first_line
from nestedcc.reading.changes import watch
from nestedcc.reading.failures import read_errors
from nestedcc.reading.formats.files import is_sqlite
from nestedcc.reading.names import choose_table
from nestedcc.reading.sources import Part, Source
from nestedcc.reading.sql.engine import connect
from nestedcc.reading.uses import Uses
from nestedcc.reading.values import BATCH_ROWS, normalize

# Rows as Python tuples take many times the memory of rows in a frame.
_SQLITE_ROWS = BATCH_ROWS // 5


def open_database(file: Path, table: str | None, likely: str | None) -> Source:
    """Open a table of a database. If `table` is None, use the only table, or else the one named `likely`."""
    return (_SQLite if is_sqlite(file) else _DuckDB)(file, table, likely)


def list_tables(file: Path) -> list[str]:
    """List the tables and views of a database, by the names that `open_database` accepts."""
    if is_sqlite(file):
        with _connect_sqlite(file) as database:
            return _sqlite_tables(database)
    with _database_errors(file), connect(file) as connection:
        return list(_duckdb_tables(connection))


def _sqlite_tables(connection: sqlite3.Connection) -> list[str]:
    catalog = connection.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")
    return [name for (name,) in catalog if not name.startswith("sqlite_")]


def _duckdb_tables(connection: duckdb.DuckDBPyConnection) -> dict[str, tuple[str, str]]:
    """Give the schema and the name of each table, by its full name."""
    catalog = connection.execute("SELECT table_schema, table_name FROM information_schema.tables").fetchall()
    return {name if schema == "main" else f"{schema}.{name}": (schema, name) for schema, name in catalog}


class _DuckDB(Source):
    """A table or view in a DuckDB file."""

    def __init__(self, file: Path, table: str | None, likely: str | None) -> None:
        watch(partial(_with_log, file, ".wal"))
        self._file, self.files = file, _with_log(file, ".wal")
        with _database_errors(file), connect(file) as connection:
            tables = _duckdb_tables(connection)
            table = table if table in tables or table is None else table.removeprefix("main.")
            database = connection.execute("SELECT current_database()").fetchall()[0][0]
            self._table = ".".join(map(_quoted, (database, *tables[choose_table(file, tables, table, likely)])))
            relation = connection.sql(f"SELECT * FROM {self._table}")
            self.names = list(relation.columns)
            types = zip(self.names, relation.types, strict=True)
            self._intervals = {name for name, kind in types if kind == "INTERVAL"}

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        with _database_errors(self._file), connect(self._file) as connection:
            return [Part(str(self._file), pl.DataFrame(self._select(connection, names)))]

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[Part]:
        with _database_errors(self._file), connect(self._file) as connection:
            for batch in self._select(connection, names).to_arrow_reader(BATCH_ROWS):
                yield Part(str(self._file), pl.DataFrame(batch))

    def _select(self, connection: duckdb.DuckDBPyConnection, names: Sequence[str]) -> duckdb.DuckDBPyRelation:
        """Build the query for these columns, with intervals converted to days."""
        in_days = "epoch({0}) / 86400 AS {0}"
        columns = ((in_days if name in self._intervals else "{0}").format(_quoted(name)) for name in names)
        return connection.sql(f"SELECT {', '.join(columns)} FROM {self._table}")


class _SQLite(Source):
    """A table or view in an SQLite file.

    An SQLite column may hold values of any type, and dates are stored as text. So every column is read as text, and its
    type is inferred as for a CSV file.
    """

    is_text, keys = True, ("decimal",)

    def __init__(self, file: Path, table: str | None, likely: str | None) -> None:
        watch(partial(_with_log, file, "-wal"))
        self._file, self.files = file, _with_log(file, "-wal")
        with _connect_sqlite(self._file) as connection:
            self._table = _quoted(choose_table(file, _sqlite_tables(connection), table, likely))
            cursor = connection.execute(f"SELECT * FROM {self._table} LIMIT 0")
            self.names = [column[0] for column in cursor.description]

    def parts(self, names: Sequence[str], uses: Uses) -> list[Part]:
        cells = [pl.DataFrame(schema=dict.fromkeys(names, pl.String)), *(rows for _, rows in self.batches(names))]
        return [Part(str(self._file), pl.concat(cells))]

    def batches(self, names: Sequence[str], codes: Collection[str] = ()) -> Iterator[Part]:
        # R stores whole numbers as doubles, but the code 201826.0 must be read as 201826.
        is_whole = "typeof({0}) = 'real' AND {0} = round({0}) AND abs({0}) < 9e15"
        template = "CASE WHEN " + is_whole + " THEN CAST({0} AS INTEGER) ELSE {0} END"
        columns = ", ".join(template.format(_quoted(name)) for name in names)
        with _connect_sqlite(self._file) as connection:
            cursor = connection.execute(f"SELECT {columns} FROM {self._table}")
            while rows := cursor.fetchmany(_SQLITE_ROWS):
                text = [
                    pl.Series(name, [None if row[k] is None else str(row[k]) for row in rows], pl.String)
                    for k, name in enumerate(names)
                ]
                yield Part(str(self._file), pl.DataFrame([normalize(column.str.strip_chars()) for column in text]))


@contextmanager
def _connect_sqlite(file: Path) -> Iterator[sqlite3.Connection]:
    # The host is left empty so that SQLite reads a Windows network share as a path. It would reject it as a host.
    address = "file://" + file.absolute().as_uri().removeprefix("file:").replace("///", "/", 1)
    with _database_errors(file):
        with file.open("rb") as opened:
            uses_log = opened.read(20)[18:] == b"\x02\x02"
        # To read a database with a write-ahead log, SQLite creates two files beside it, which a read-only folder
        # does not allow. Without locks it needs neither, and a change during the run is detected anyway.
        if uses_log and len(_with_log(file, "-wal")) == 1:
            address += "?immutable=1"
        elif uses_log and not file.with_name(f"{file.name}-shm").exists():
            address += f"?mode=ro&vfs={'win32' if os.name == 'nt' else 'unix'}-none"
        else:
            address += "?mode=ro"
        with closing(sqlite3.connect(address, uri=True)) as connection:
            if address.endswith("-none"):
                connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            yield connection


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _with_log(file: Path, suffix: str) -> list[Path]:
    """List the database file and its write-ahead log, if any. The log holds recent changes, so it is an input too."""
    log = file.with_name(file.name + suffix)
    return [file, log] if log.is_file() and log.stat().st_size else [file]


@contextmanager
def _database_errors(file: Path) -> Iterator[None]:
    """Raise an InputError that names the file if a database operation fails within the block."""
    try:
        with read_errors(file):
            yield
    except (duckdb.Error, sqlite3.Error) as error:
        raise InputError(
            f"The database {file} cannot be read: {first_line(error)}. "
            "Close any connection that has it open, and check that it is complete. A view may not read other files."
        ) from None
