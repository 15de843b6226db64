"""Select the records that one study key needs from a table, batch by batch."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nestedcc.cohort.dated import Records
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, amend_errors, counted
from nestedcc.reading.inference.text_types import first_unparsed, infer_type
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.names import is_column, require_column
from nestedcc.reading.streams import ColumnTypes
from nestedcc.reading.time_columns import as_numbers
from nestedcc.reading.uses import Use
from nestedcc.reading.values import is_all_missing, normalize
from nestedcc.records.codes import CodeList
from nestedcc.study.measures import MEASURES
from nestedcc.study.records import Exposure, RecordTable, Selection

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression


_ONLY_ITS_OWN = (
    " Only the columns of the table of records can be used here, and not those of the cohort. To select records by "
    'their time, use window, lag or at = "entry". To combine an exposure with a column of the cohort, use [derived].'
)


class Operand:
    """An operand is a column of a table of records, or an SQL expression over its columns.

    Without a `use`, it is a condition.
    """

    def __init__(self, text: str, names: Sequence[str], key: str, use: Use = Use.NONE) -> None:
        self._text, self.use, self._is_condition = text, use, not use
        self.expression: Expression | None = None
        if is_column(text, names) and not self._is_condition:
            require_column(text, names, key)
        else:
            # Imported here, so that a study without SQL loads DuckDB on the audit's thread, in parallel with the draw.
            from nestedcc.reading.sql import expressions

            try:
                self.expression = expressions.Expression(text, names, key)
            except InputError as error:
                with amend_errors(after=_ONLY_ITS_OWN * (error.problems[0].code == "unknown_sql_column")):
                    raise
        self.columns = self.expression.columns if self.expression else [text]

    def evaluate(self, batch: pl.DataFrame, types: ColumnTypes, rows: Integers | slice) -> pl.Series:
        """Compute the operand for these rows of the batch."""
        if self.expression is None:
            return batch[self._text][rows]
        # An expression without columns still needs the number of rows.
        inputs = pl.DataFrame([types.infer_type(batch[name][rows]) for name in self.columns or batch.columns[:1]])
        evaluate = self.expression.holds if self._is_condition else self.expression.evaluate
        return evaluate(inputs).alias(self._text)


@dataclass(frozen=True)
class Picked:
    """The records that a selector takes from one batch.

    `records` covers only the requested people, but `counts` covers everyone in the cohort.
    """

    records: Records
    counts: Counter[str]


class Selector:
    """A selector collects the records that match one study key's codes and conditions.

    With `first_only`, it keeps only the time of each person's first record.
    """

    def __init__(
        self,
        key: str,
        selection: Selection,
        table: RecordTable,
        names: Sequence[str],
        codes: CodeList | None,
        first_only: bool,
    ) -> None:
        self.key, self.table, self.codes = key, selection.table, codes
        conditions = {f"tables.{selection.table}.where": table.where, f"{key}.where": selection.where}
        self._conditions = [Operand(text, names, where_key) for where_key, text in conditions.items() if text]
        self._exposure = selection if isinstance(selection, Exposure) else None
        # A record without a number of days can use default_days instead. A record without a value cannot be used.
        self._is_supply = self._exposure is not None and "days" in MEASURES[self._exposure.measure].own_keys
        self._value_key = f"{key}.days" if self._exposure and self._exposure.days else f"{key}.value"
        text = self._exposure and (self._exposure.days or self._exposure.value)
        self._value = Operand(text, names, self._value_key, Use.NUMBER) if text else None
        self.operands = [*self._conditions, *([self._value] if self._value else [])]

        self._first_only = first_only
        self._parts: list[Records] = []
        self.counts = Counter(records=0, without_date=0, without_value=0)

    def pick(
        self, batch: pl.DataFrame, types: ColumnTypes, records: Records, rows: Integers, among: Flags | None
    ) -> Picked:
        """Select records from one batch. This changes no state, so any thread may call it.

        Args:
            batch: The batch's columns.
            types: The types of the table's columns.
            records: The person and the time of every row of the batch.
            rows: The rows that belong to someone in the cohort and that match the code list, if there is one.
            among: The people whose records are needed, or None for everyone.
        """
        for condition in self._conditions:
            if len(rows):
                rows = rows[condition.evaluate(batch, types, rows).to_numpy()]
        selected = records.take(rows)
        usable = np.isfinite(selected.time)
        counts = Counter(without_date=len(rows) - int(np.count_nonzero(usable)))
        if self._value is not None and len(rows):
            column = normalize(self._value.evaluate(batch, types, rows))
            is_stored_text = column.dtype == pl.String and self._value.expression is None
            value = self._numbers(types.numbers(column) if is_stored_text else column)
            selected, missing = replace(selected, value=value), usable & np.isnan(value)
            counts["without_value"] = int(np.count_nonzero(missing))
            if not self._is_supply:
                usable &= ~missing
        counts["records"] = int(np.count_nonzero(usable))
        if among is not None:
            usable &= among.take(selected.person)
        selected = selected if usable.all() else selected.take(np.flatnonzero(usable))
        return Picked(replace(selected, time=selected.time.astype(np.int32)) if selected.dated else selected, counts)

    def keep(self, picked: Picked, people: int) -> None:
        """Add one batch's records and counts to those collected so far."""
        self.counts.update(picked.counts)
        if len(picked.records.person):
            self._parts.append(picked.records)
        if self._first_only and sum(len(part.person) for part in self._parts) > 2 * people:
            self._parts = [self.finish(picked.records.dated, people)]

    def finish(self, dated: bool | None, people: int) -> Records:
        """Combine the collected batches into one `Records`."""
        parts, self._parts = self._parts, []
        person = np.concatenate([np.empty(0, np.int32), *(part.person for part in parts)])
        time: NDArray[Any] = np.concatenate([part.time for part in parts] or [np.empty(0)])
        if self._first_only:
            first = Records(self.table, dated, person, time).earliest(people)
            person = np.flatnonzero(first < np.inf).astype(np.int32)
            return Records(self.table, dated, person, first[person])
        values = [part.value for part in parts if part.value is not None]
        return Records(self.table, dated, person, time, np.concatenate([np.empty(0), *values]) if self._value else None)

    def report(self, counts: Counter[str]) -> dict[str, Any]:
        """Return the selection's summary for the manifest, after checking for missing values and for no records."""
        exposure = self._exposure
        if exposure is not None and counts["without_value"]:
            if not self._is_supply:
                hint = f"To give them a value, write coalesce({exposure.value}, ...)."
                warn("records_without_value", hint, self._value_key, records=counts["without_value"])
            elif exposure.default_days is None:
                cause = f"{self._value_key} is missing in {counted(counts['without_value'], 'record')}."
                hint = "Say how long such a record lasts, for example with default_days = 30."
                raise InputError(f"{cause} {hint}", key=self._value_key)
        if not counts["records"]:
            warn("no_records", key=self.key)
        return {"table": self.table, **counts}

    def _numbers(self, column: pl.Series) -> Floats:
        """Convert the selected records' values to numbers, and reject invalid ones.

        Only the selected records must hold numbers, because other tests in a table of results may hold text.
        """
        if column.dtype == pl.String:
            text = column.replace(MISSING_WORDS, None)
            numbers = text.cast(pl.Float64, strict=False)
            column = numbers if numbers.null_count() == text.null_count() else infer_type(text)
        if column.dtype == pl.Duration:
            column = column.dt.total_days(fractional=True)
        if not (column.dtype.is_numeric() or column.dtype == pl.Boolean or is_all_missing(column)):
            raise InputError(
                f"{self._value_key} needs numbers, but {column.name!r} has values such as {first_unparsed(column)!r}. "
                "Leave those records out with where, or write an SQL expression that gives a number, such as "
                "\"CASE WHEN result = 'positive' THEN 1 ELSE 0 END\".",
                key=self._value_key,
            )
        values = as_numbers(column)
        if (invalid := np.isinf(values) | (self._is_supply & (values < 0))).any():
            problem = "not a valid number of days" if self._is_supply else "not finite"
            raise InputError(
                f"{self._value_key}: {column.name!r} holds {values[invalid][0]:g}, which is {problem}. "
                "Correct such records, or leave them out with where.",
                key=self._value_key,
            )
        return values
