"""Make the records of an exposure whose key `date` names a column of the cohort."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Records
from nestedcc.cohort.times import with_open_ends
from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.uses import Use, merge_uses
from nestedcc.reading.values import is_all_missing, is_dated
from nestedcc.records.linked import LinkedCohort
from nestedcc.records.operands import Operand
from nestedcc.records.selecting import Selector
from nestedcc.study.exposure_keys import Exposure

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression


class DateColumn:
    """The cohort's table, as a table of records in which each row that has a date is a record.

    Attributes:
        key: The exposure's study key.
        uses: How the exposure uses each of the cohort's columns that it needs.
    """

    def __init__(self, name: str, exposure: Exposure, table: LinkedCohort, names: Sequence[str]) -> None:
        self.key, self._table, date = f"exposures.{name}", table, exposure.date or ""
        use = Use.TIME | Use.DIGITS if table.in_digits else Use.TIME
        self._date = Operand(date, names, f"{self.key}.date", use)
        self._selector = Selector(self.key, exposure, {f"{self.key}.where": exposure.where}, names)
        self.uses = merge_uses(*(operand.uses([date]) for operand in (self._date, *self._selector.operands)))

    @property
    def condition(self) -> "Expression | None":
        """The exposure's `where`, if it has one."""
        return next((operand.expression for operand in self._selector.conditions), None)

    def times(self, frame: pl.DataFrame, dated: bool) -> Floats:
        """Return the time of each row's record, which is not finite if the row has none."""
        types = self._table.column_types()
        column = self._table.as_times(self._date.evaluate(frame, types, slice(None)), self._date.use)
        column = dates_or_numbers(column, self._date.key)
        if is_dated(column) != dated and not is_all_missing(column):
            kinds = ("numbers", "dates") if dated else ("dates", "numbers")
            cause = f"{self._date.key} is in {kinds[0]}, but the cohort's times are in {kinds[1]}."
            raise InputError(f"{cause} Convert it under [columns].", key=self._date.key)
        return with_open_ends(as_numbers(column)) if dated else as_numbers(column)

    def records(self, frame: pl.DataFrame, dated: bool, time: Floats) -> Records:
        """Make the records, given their `times`. The same record in several spells of a person counts once."""
        linked, types, selector = self._table.linked(), self._table.column_types(), self._selector
        people = linked.people
        everyone = Records("cohort", dated, people.restore(people.person.astype(np.int32)), time)
        rows = np.flatnonzero(np.isfinite(time))
        if people.have_spells and len(rows := selector.meeting_conditions(frame, types, rows)):
            values = (operand.evaluate(frame, types, rows) for operand in selector.values)
            keys = pl.DataFrame({str(k): key for k, key in enumerate([everyone.person[rows], time[rows], *values])})
            rows = rows[keys.to_struct().is_first_distinct().to_numpy()]
        picked = selector.pick(frame, types, everyone, rows)
        selector.keep(picked, people.count)
        selector.report(picked.counts, may_be_empty=linked.is_shard)
        return selector.finish(selector.collected(dated, people.count))
