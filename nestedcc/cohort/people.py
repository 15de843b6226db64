"""The rows of a table, grouped by person in canonical order."""

import numpy as np
import polars as pl

from nestedcc.cohort.ids import order_by_id, person_ids
from nestedcc.core.arrays import Array, Flags, Floats, Integers, run_starts, taken
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import counted


class People:
    """`row` lists the table's rows in this order, and `person` numbers their people from 0.

    Without an id column, each row is a person of its own. `repeated_by` is the joined table, if any, that
    gave people several rows.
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
        """From the table's order to this one."""
        return values if self._numbered else taken(values, self.row)

    def restore(self, values: Array) -> Array:
        """From this order to the table's."""
        restored: Array = np.empty_like(values)
        restored[self.row] = values
        return restored

    def ids_of(self, people: Integers) -> pl.Series:
        return self.ids.gather(self.row[np.searchsorted(self.person, people) if self.have_spells else people])

    def distinct_ids(self) -> pl.Series:
        """An id for each person."""
        return self.ids.gather(self.row[run_starts(self.person)])

    def earliest(self, times: Floats, among: Flags) -> Floats:
        """For each row, its person's least time among these rows; infinity if there is none."""
        times = np.where(among & ~np.isnan(times), times, np.inf)
        if not self.have_spells:
            return times
        least = np.full(self.count, np.inf)
        np.minimum.at(least, self.person, times)
        return least[self.person]

    def with_any(self, flags: Flags) -> Flags:
        """For each person, whether any of their rows is flagged."""
        if not self.have_spells:
            return flags
        found = np.zeros(self.count, np.bool_)
        found[self.person[flags]] = True
        return found

    def successions(self, start: Floats, stop: Floats, among: Flags) -> tuple[Integers, Integers]:
        """Each pair of these rows that follow one another in one person's time, in order."""
        rows = np.flatnonzero(among) if self.have_spells else np.empty(0, np.int64)
        rows = rows[np.lexsort((stop[rows], start[rows], self.person[rows]))]
        same = self.person[rows[:-1]] == self.person[rows[1:]]
        return rows[:-1][same], rows[1:][same]

    def name(self, index: int) -> str:
        """The row's owner, for a message."""
        return f"{'data row' if self._numbered else 'id'} {self.ids[int(self.row[index])]!r}"

    def some(self, rows: Flags) -> str:
        """How many rows are flagged, and the first of them, for a message."""
        return f"{counted(int(np.count_nonzero(rows)), 'row')} (the first: {self.name(int(rows.argmax()))})"

    def warn_about(self, code: str, rows: Flags, hint: str) -> None:
        """Give a warning with the number of flagged rows, and the first of them as its example."""
        warn(code, hint, rows=int(np.count_nonzero(rows)), examples=[self.name(int(rows.argmax()))])
