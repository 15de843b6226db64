"""Split the audit's spells wherever the eligibility or a matching value changes."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import polars as pl

from nestedcc.auditing.database import Database
from nestedcc.auditing.evidence import Evidence
from nestedcc.auditing.values import Values
from nestedcc.core.arrays import Floats, Integers
from nestedcc.reading.sql.expressions import Expression
from nestedcc.reading.sql.monotonicity import Monotonicity
from nestedcc.study.built_in_names import ELIGIBLE

_MOMENT = ("row", "person", "zero", "baseline")
# Each round of a search tries about this many times, because a round has a fixed cost.
_TIMES_PER_ROUND, _MAX_PARTS, _MAX_INTERVALS = 100_000, 64, 500_000


class Splitter:
    """A Splitter divides spells into pieces. `magnitude` is that of `TimeRules`."""

    def __init__(self, database: Database, evidence: Evidence, values: Values, magnitude: float) -> None:
        self._database, self._evidence, self._values, self._magnitude = database, evidence, values, magnitude

    def split(self, spells: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
        """Split spells into pieces in which these variables are constant, and add a `time` that is in each piece."""
        evidence, exposures = self._evidence, self._evidence.study.exposures
        in_days = evidence.dated and ELIGIBLE in names
        cuts = [
            f"SELECT person, {'floor(time)' if in_days else 'time'} AS time FROM ({query})"
            for name in evidence.inputs(names)
            if name in exposures and exposures[name].at == "index"
            for query in self._values.changes(spells, name)
        ]
        pieces = self._cut(spells, cuts)
        for name in names:
            shape, tests = evidence.monotonicity(name)
            searches = [partial(self._test, test) for test in (() if shape is Monotonicity.UNKNOWN else tests)]
            searches += [partial(self._value, name)] * bool(shape)
            for search in searches:
                found = [pl.DataFrame(schema={"person": pieces["person"].dtype, "time": pl.Float64})]
                self._database.register(
                    "found", pl.concat([*found, *self._changes(pieces, search, shape is Monotonicity.UNKNOWN)])
                )
                pieces = self._cut(pieces, ["SELECT person, time FROM found"])
        return pieces

    def _value(self, name: str, moments: pl.DataFrame) -> pl.Series:
        return self._values.at(moments, [name]).to_series()

    def _test(self, test: Expression, moments: pl.DataFrame) -> pl.Series:
        return test.evaluate(self._values.at(moments, test.columns))

    def _cut(self, spells: pl.DataFrame, queries: Sequence[str]) -> pl.DataFrame:
        """Cut spells at the `person` and `time` of each row of some queries."""
        pieces = spells.drop("time", strict=False).with_row_index("spell")
        self._database.register("uncut", pieces.select("spell", "person", "start", "stop", "on_entry"))
        cuts = [
            f"""SELECT spell, time FROM uncut JOIN ({query}) USING (person)
                WHERE (start < time OR on_entry AND start = time) AND time < stop"""
            for query in queries
        ]
        if cuts and len(ends := self._database.frame(" UNION ALL ".join(cuts)).cast({"spell": pl.UInt32}).unique()):
            is_cut = pieces["spell"].is_in(ends["spell"].implode())
            ends = pl.concat([ends, pieces.filter(is_cut).select("spell", time="stop")]).sort("spell", "time")
            is_first, time = pl.col("spell").ne_missing(pl.col("spell").shift()), pl.col("time")
            parts = (
                pieces[ends["spell"]]
                .with_columns(ends["time"])
                .with_columns(
                    start=pl.when(is_first).then("start").otherwise(time.shift()),
                    stop=time,
                    on_entry=pl.col("on_entry") & is_first,
                    is_case=pl.col("is_case") & (time == pl.col("stop")),
                )
            )
            pieces = pl.concat([pieces.filter(~is_cut), parts.drop("time")], rechunk=True)
        pieces = pieces.drop("spell")
        if not self._evidence.dated:
            return pieces.with_columns(time="stop")
        day, start = pl.col("stop").floor(), pl.col("start")
        has_day = (day > start) | (pl.col("on_entry") & (day == start))
        return pieces.with_columns(time=pl.when(has_day).then(day).otherwise("stop"))

    def _changes(
        self, pieces: pl.DataFrame, test: Callable[[pl.DataFrame], pl.Series], every_day: bool
    ) -> Iterator[pl.DataFrame]:
        """Yield the `person` and the last `time` before each change of a test, by dividing intervals again and again.

        The test must change in one direction only within a piece, unless it is computed on `every_day`.
        """
        start, on_entry, last = (pieces[name].to_numpy() for name in ("start", "on_entry", "time"))
        size = np.maximum(1e-3 * np.maximum(abs(start), abs(last)), self._magnitude)
        if self._evidence.dated:
            first = np.where(on_entry, np.ceil(start), np.floor(start) + 1)
        else:
            step = 10 ** (np.floor(np.log10(np.maximum(np.maximum(abs(start), size), 1e-280))) - 11)
            first = np.where(on_entry, start, self._snapped(start + step, size))
        piece, people = np.flatnonzero(first < last), pieces.select(_MOMENT)

        def values_at(rows: Integers, times: Floats) -> Floats:
            column = test(people[rows].with_columns(time=times))
            codes = column.hash() // 2**11 if column.dtype == pl.String else column.to_physical()
            return np.where(column.is_null().to_numpy(), np.nan, codes.cast(pl.Float64).to_numpy())

        waiting: list[tuple[Integers, Floats, Floats | None]]
        waiting = [(piece, np.column_stack([first[piece], last[piece]]), None)] if len(piece) else []
        while waiting:
            piece, ends, known = waiting.pop()
            parts = int(np.clip(_TIMES_PER_ROUND // len(piece), 2, _MAX_PARTS))
            if known is None:
                times, values = ends, values_at(np.repeat(piece, 2), ends.ravel()).reshape(-1, 2)
            else:
                low, high = ends[:, :1], ends[:, 1:]
                inner = self._snapped(
                    (low + (high - low) * np.arange(1, parts) / parts).ravel(), np.repeat(size[piece], parts - 1)
                )
                inner = inner.reshape(len(piece), -1).clip(low, high)
                between = values_at(np.repeat(piece, parts - 1), inner.ravel()).reshape(inner.shape)
                times, values = np.hstack([low, inner, high]), np.hstack([known[:, :1], between, known[:, 1:]])
            differs = ~np.isclose(values[:, :-1], values[:, 1:], rtol=0, atol=0, equal_nan=True)
            row, k = np.nonzero(differs | every_day)
            piece, low, high = piece[row], times[row, k], times[row, k + 1]
            middle = self._snapped((low + high) / 2, size[piece])
            is_open = (low < middle) & (middle < high)
            done = ~is_open & differs[row, k]
            yield people[piece[done]].select("person", time=low[done])
            ends, known = np.column_stack([low, high]), np.column_stack([values[row, k], values[row, k + 1]])
            rest = np.flatnonzero(is_open)
            batches = (rest[i : i + _MAX_INTERVALS] for i in range(0, len(rest), _MAX_INTERVALS))
            waiting += [(piece[rows], ends[rows], known[rows]) for rows in batches]

    def _snapped(self, times: Floats, size: Floats) -> Floats:
        """Round times down to days or, if they are numbers, to the digits by which they are compared."""
        if self._evidence.dated or not len(times):
            return np.floor(times)
        self._database.register("unrounded", pl.DataFrame({"time": times, "size": size}).with_row_index("position"))
        rounded = self._database.frame("SELECT position, to_digits(time, size, 12) AS time FROM unrounded")
        return rounded.sort("position")["time"].to_numpy()
