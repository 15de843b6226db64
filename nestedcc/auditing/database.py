"""The audit's DuckDB connection, and SQL for comparing times by the rules in docs/draw.md."""

from datetime import date

import duckdb
import numpy as np
import polars as pl

from nestedcc.reading.sql.engine import Stream, connect

# DuckDB gives each chunk of a frame to one thread.
_CHUNK_ROWS = 250_000
_EPOCH = date(1970, 1, 1)
NO_END = (date(9999, 1, 1) - _EPOCH).days
EARLIER_ROWS = "ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING"

# The query planner assumes that a frame has one row, and would join in the worst order. So each query names its larger
# table first, and these optimizers are disabled to keep that order.
_BAD_OPTIMIZERS = {"join_order", "build_side_probe_side", "statistics_propagation", "common_subplan"}
# Adding and removing 1.5 * 2^52 rounds a double to a whole number, with halves to even.
_MACROS = """
CREATE MACRO whole(x) AS (x + 6755399441055744e0) - 6755399441055744e0;
CREATE MACRO ten(k) AS pow(10e0, greatest(k, 0));
CREATE MACRO to_decimals(x, k) AS whole(x * ten(k) / ten(-k)) / ten(k) * ten(-k) + 0e0;
CREATE MACRO to_digits(x, size, digits) AS
    CASE WHEN isfinite(x) THEN to_decimals(x, digits - 1 - floor(log10(greatest(abs(x), size, 1e-280)))) ELSE x END;
CREATE MACRO time_between(a, b, dated) AS
    CASE WHEN dated THEN to_decimals(b - a, 8) ELSE to_digits(b - a, greatest(abs(a), abs(b)), 14) END;
"""


class Database:
    """A Database is a DuckDB connection that reads and returns polars frames. `dated` says whether times are dates."""

    def __init__(self, dated: bool) -> None:
        self._connection, self._dated = connect(prepare=_prepare), dated

    def frame(self, query: str) -> pl.DataFrame:
        """Run a query and return its result."""
        return pl.DataFrame(self._connection.sql(query))

    def row(self, query: str) -> tuple[float, ...]:
        """Run a query and return its first row."""
        return self._connection.execute(query).fetchall()[0]

    def register(self, name: str, frame: pl.DataFrame) -> None:
        """Make a frame available to SQL under this name, without copying it."""
        chunks = pl.concat(frame.iter_slices(_CHUNK_ROWS), rechunk=False) if frame.height > _CHUNK_ROWS else frame
        self._connection.register(name, Stream(chunks))

    def materialize(self, name: str, query: str) -> pl.DataFrame:
        """Run a query, register its result under this name for later queries, and return the result."""
        self.register(name, frame := self.frame(query))
        return frame

    def interrupt(self) -> None:
        self._connection.interrupt()

    def close(self) -> None:
        self._connection.close()

    def rounded(self, time: str, size: float = 0.0) -> str:
        """Return SQL that rounds a time for comparison. Dates are left as they are.

        A numeric time keeps 12 significant digits of its own magnitude or of `size`, whichever is greater.
        """
        return f"({time})" if self._dated else f"to_digits(({time}), {number(size)}, 12)"

    def after(self, time: str, length: str) -> str:
        """Return SQL for a time plus a duration. If two numbers cancel except for rounding error, the result is 0."""
        total = f"({time} + ({length}))"
        return total if self._dated else f"(CASE WHEN abs({total}) < 1e-12 * abs({time}) THEN 0e0 ELSE {total} END)"


def _prepare(database: duckdb.DuckDBPyConnection) -> None:
    """Disable the optimizers that would reorder the joins, and define the macros for rounding."""
    known = {name for (name,) in database.execute("SELECT name FROM duckdb_optimizers()").fetchall()}
    database.execute(f"SET GLOBAL disabled_optimizers = '{','.join(sorted(known & _BAD_OPTIMIZERS))}'; {_MACROS}")


def number(value: float | date) -> str:
    """Return an SQL literal for a double at full precision.

    A date becomes its number of days since 1970, or infinity if it is in the year 9999.
    """
    if isinstance(value, date):
        days = (value - _EPOCH).days
        value = np.inf if days >= NO_END else days
    return f"'{float(value)!r}'::DOUBLE"


def at_risk(spell: str, time: str) -> str:
    """Return SQL that tests whether a row of the table named `spell` is at risk at this time."""
    return f"(({spell}.start < {time} OR {spell}.on_entry AND {spell}.start = {time}) AND {time} <= {spell}.stop)"
