"""The audit's DuckDB connection, and the rules for comparing times, as docs/draw.md states them."""

from datetime import date

import duckdb
import numpy as np
import polars as pl

from nestedcc.reading.sql.engine import Stream, connect

# DuckDB gives each chunk of a frame to one thread.
_CHUNK_ROWS = 250_000
_EPOCH = date(1970, 1, 1)
NO_END = (date(9999, 1, 1) - _EPOCH).days

# The planner takes any frame for one row, and would join in the worst order. So each query names its larger table
# first, and that order is kept.
_MISLED = ("join_order", "build_side_probe_side", "statistics_propagation", "common_subplan")
# Adding and removing 1.5 * 2^52 rounds a double to a whole number, with halves to even.
_MACROS = """
CREATE MACRO whole(x) AS (x + 6755399441055744e0) - 6755399441055744e0;
CREATE MACRO ten(k) AS pow(10e0, greatest(k, 0));
CREATE MACRO to_decimals(x, k) AS whole(x * ten(k) / ten(-k)) / ten(k) * ten(-k) + 0e0;
CREATE MACRO to_digits(x, size, digits) AS
    CASE WHEN isfinite(x) THEN to_decimals(x, digits - 1 - floor(log10(greatest(abs(x), size, 1e-280)))) ELSE x END;
"""


class Database:
    def __init__(self, dated: bool) -> None:
        self._connection, self._dated = connect(prepare=_prepare), dated

    def frame(self, query: str) -> pl.DataFrame:
        return pl.DataFrame(self._connection.sql(query))

    def row(self, query: str) -> tuple[float, ...]:
        return self._connection.execute(query).fetchall()[0]

    def show(self, name: str, frame: pl.DataFrame) -> None:
        """Let SQL read a frame where it is."""
        chunks = pl.concat(frame.iter_slices(_CHUNK_ROWS), rechunk=False) if frame.height > _CHUNK_ROWS else frame
        self._connection.register(name, Stream(chunks))

    def keep(self, name: str, query: str) -> pl.DataFrame:
        """A query's result, which later queries can read under this name."""
        self.show(name, frame := self.frame(query))
        return frame

    def interrupt(self) -> None:
        self._connection.interrupt()

    def close(self) -> None:
        self._connection.close()

    def rounded(self, time: str, size: float = 0.0) -> str:
        """SQL for a time in the form in which it is compared."""
        return f"({time})" if self._dated else f"to_digits(({time}), {number(size)}, 12)"

    def after(self, time: str, length: str) -> str:
        """SQL for a later time. Where numbers cancel but for their last bits, it is 0."""
        total = f"({time} + ({length}))"
        return total if self._dated else f"(CASE WHEN abs({total}) < 1e-12 * abs({time}) THEN 0e0 ELSE {total} END)"


def _prepare(database: duckdb.DuckDBPyConnection) -> None:
    known = {name for (name,) in database.execute("SELECT name FROM duckdb_optimizers()").fetchall()}
    database.execute(f"SET GLOBAL disabled_optimizers = '{','.join(sorted(known.intersection(_MISLED)))}'; {_MACROS}")


def number(value: float | date) -> str:
    """A double in SQL, to its last bit. A date is its days since 1970."""
    if isinstance(value, date):
        days = (value - _EPOCH).days
        value = np.inf if days >= NO_END else days
    return f"'{float(value)!r}'::DOUBLE"


def at_risk(spell: str, time: str) -> str:
    return f"(({spell}.start < {time} OR {spell}.on_entry AND {spell}.start = {time}) AND {time} <= {spell}.stop)"
