"""Group the rows of a table by person, in the canonical order of ids."""

import numpy as np
import polars as pl

from nestedcc.cohort.ids import order_by_id, person_ids
from nestedcc.core.arrays import Array, Flags, Floats, Integers, run_starts, take
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import counted


class People:
    """Sort a table's rows by person. Without an id column, each row is a separate person.

    Attributes:
        ids: Each row's id, in the table's order.
        row: The table's row numbers, sorted by person.
        person: The person of each entry of `row`, numbered from 0.
        count: The number of people.
        have_spells: Whether anyone has more than one row.
        repeated_by: The joined table, if any, that gave people several rows.
    """

    def __init__(self, frame: pl.DataFrame, id_column: str | None, repeated_by: str | None = None) -> None:
        self.repeated_by = repeated_by
        self._numbered = id_column is None
        self.row: Integers
        self.person: Integers
        if id_column is None:
            self.row = self.person = np.arange(frame.height)
            self.ids = pl.Series(self.row + 1)
        else:
            self.ids = person_ids(frame[id_column])
            row, starts = order_by_id(self.ids)
            self.row = row.astype(np.int32)
            self.person = np.arange(len(row), dtype=np.int32) if starts.all() else np.cumsum(starts, dtype=np.int32) - 1
        self.count = int(self.person[-1]) + 1
        self.have_spells = self.count < frame.height

    def arrange(self, values: Array) -> Array:
        """Reorder values from the table's order to the order by person."""
        return values if self._numbered else take(values, self.row)

    def restore(self, values: Array) -> Array:
        """Reorder values from the order by person to the table's order."""
        restored: Array = np.empty_like(values)
        restored[self.row] = values
        return restored

    def ids_of(self, people: Integers) -> pl.Series:
        """Return the ids of the people with these numbers."""
        return self.ids.gather(self.row[np.searchsorted(self.person, people) if self.have_spells else people])

    def distinct_ids(self) -> pl.Series:
        """Return one id for each person."""
        return self.ids.gather(self.row[run_starts(self.person)])

    def earliest(self, times: Floats, among: Flags) -> Floats:
        """For each row, return its person's earliest time in the rows flagged by `among`, or infinity if none."""
        times = np.where(among & ~np.isnan(times), times, np.inf)
        if not self.have_spells:
            return times
        first = np.full(self.count, np.inf)
        np.minimum.at(first, self.person, times)
        return first[self.person]

    def with_any(self, flags: Flags) -> Flags:
        """Return, for each person, whether any of their rows is flagged."""
        if not self.have_spells:
            return flags
        flagged = np.zeros(self.count, np.bool_)
        flagged[self.person[flags]] = True
        return flagged

    def consecutive_pairs(self, start: Floats, stop: Floats, among: Flags) -> tuple[Integers, Integers]:
        """Return each pair of flagged rows that are consecutive in one person's time, as (earlier, later), in order."""
        rows = np.flatnonzero(among) if self.have_spells else np.empty(0, np.int64)
        rows = rows[np.lexsort((stop[rows], start[rows], self.person[rows]))]
        same = self.person[rows[:-1]] == self.person[rows[1:]]
        return rows[:-1][same], rows[1:][same]

    def latest_so_far(self, times: Floats, rows: Integers) -> Floats:
        """Return the running maximum of each person's times, over `rows` in the order in which they are given."""
        frame = pl.DataFrame({"person": self.person[rows], "time": times[rows]})
        return frame.select(pl.col("time").cum_max().over("person")).to_series().to_numpy()

    def name(self, index: int) -> str:
        """Name a row's person for a message, by id or by row number."""
        return f"{'data row' if self._numbered else 'id'} {self.ids[int(self.row[index])]!r}"

    def describe_rows(self, rows: Flags) -> str:
        """Describe the flagged rows for a message: their number, and the first of them."""
        return f"{counted(int(np.count_nonzero(rows)), 'row')} (the first: {self.name(int(rows.argmax()))})"

    def warn_about(self, code: str, rows: Flags, hint: str) -> None:
        """Give a warning with the number of flagged rows, and the first of them as its example."""
        warn(code, hint, rows=int(np.count_nonzero(rows)), examples=[self.name(int(rows.argmax()))])
