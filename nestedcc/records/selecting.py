"""What one key of the study takes from a table of records, batch by batch."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nestedcc.cohort.dated import Records
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.reading.inference.text_types import first_misfit, typed
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.names import is_column, require_column
from nestedcc.reading.streams import ColumnTypes
from nestedcc.reading.time_columns import as_numbers
from nestedcc.reading.uses import Use
from nestedcc.reading.values import is_all_missing, tidy
from nestedcc.records.codes import CodeList
from nestedcc.study.measures import MEASURES
from nestedcc.study.records import Exposure, RecordTable, Selection

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression


class Operand:
    """A column of a table of records, or an SQL expression over its columns. Without a `use`, a condition."""

    def __init__(self, text: str, names: Sequence[str], key: str, use: Use = Use.NONE) -> None:
        self._text, self.use, self._is_condition = text, use, not use
        self.expression: Expression | None = None
        if is_column(text, names) and not self._is_condition:
            require_column(text, names, key)
        else:
            # A study without SQL leaves DuckDB to load on the audit's thread, beside the draw.
            from nestedcc.reading.sql import expressions

            self.expression = expressions.Expression(text, names, key)
        self.columns = self.expression.columns if self.expression else [text]

    def evaluate(self, batch: pl.DataFrame, types: ColumnTypes, rows: Integers | slice) -> pl.Series:
        if self.expression is None:
            return batch[self._text][rows]
        # An expression without columns still needs the number of rows.
        inputs = pl.DataFrame([types.typed(batch[name][rows]) for name in self.columns or batch.columns[:1]])
        return (
            self.expression.holds(inputs) if self._is_condition else self.expression.evaluate(inputs).alias(self._text)
        )


@dataclass(frozen=True)
class Picked:
    """A batch's records of the people who are wanted, and the counts of everyone's in the cohort."""

    records: Records
    counts: Counter[str]


class Selector:
    """With `first_only`, it keeps no more than a time for each person."""

    def __init__(
        self, key: str, selection: Selection, table: RecordTable, names: Sequence[str], folder: Path, first_only: bool
    ) -> None:
        self.key, self.table = key, selection.table
        self.codes = None
        if selection.codes is not None:
            self.codes = CodeList(key, selection.codes, table.code or "", table.exact_codes, folder)
        conditions = {f"tables.{selection.table}.where": table.where, f"{key}.where": selection.where}
        self._conditions = [Operand(text, names, own) for own, text in conditions.items() if text]
        self._exposure = selection if isinstance(selection, Exposure) else None
        # A record without a number of days can fall back on default_days. One without a value is of no use.
        self._is_supply = self._exposure is not None and "days" in MEASURES[self._exposure.measure].own_keys
        self._value_key = f"{key}.days" if self._exposure and self._exposure.days else f"{key}.value"
        text = self._exposure and (self._exposure.days or self._exposure.value)
        self._value = Operand(text, names, self._value_key, Use.NUMBER) if text else None
        self.operands = [*self._conditions, *([self._value] if self._value else [])]

        self._first_only = first_only
        self._first: Floats | None = None
        self._parts: list[Records] = []
        self.counts = Counter(records=0, without_date=0, without_value=0)

    def pick(
        self, batch: pl.DataFrame, types: ColumnTypes, whole: Records, candidates: Flags, among: Flags | None
    ) -> Picked:
        """`whole` has every row of the batch. This changes nothing, so that any thread may call it."""
        rows = np.flatnonzero(candidates)
        for condition in self._conditions:
            if len(rows):
                rows = rows[condition.evaluate(batch, types, rows).to_numpy()]
        found = whole.take(rows)
        usable = np.isfinite(found.time)
        counts = Counter(without_date=len(rows) - int(np.count_nonzero(usable)))
        if self._value is not None and len(rows):
            column = tidy(self._value.evaluate(batch, types, rows))
            is_stored_text = column.dtype == pl.String and self._value.expression is None
            value = self._numbers(types.numbers(column) if is_stored_text else column)
            found, empty = replace(found, value=value), usable & np.isnan(value)
            counts["without_value"] = int(np.count_nonzero(empty))
            if not self._is_supply:
                usable &= ~empty
        counts["records"] = int(np.count_nonzero(usable))
        if among is not None:
            usable &= among.take(found.person)
        found = found if usable.all() else found.take(np.flatnonzero(usable))
        return Picked(replace(found, time=found.time.astype(np.int32)) if found.dated else found, counts)

    def keep(self, picked: Picked, people: int) -> None:
        self.counts.update(picked.counts)
        if self._first_only:
            self._first = np.full(people, np.inf) if self._first is None else self._first
            np.minimum.at(self._first, picked.records.person, picked.records.time.astype(np.float64))
        elif len(picked.records.person):
            self._parts.append(picked.records)

    def finish(self, dated: bool | None) -> Records:
        parts, self._parts = self._parts, []
        if self._first is not None:
            person = np.flatnonzero(np.isfinite(self._first))
            return Records(self.table, dated, person, self._first[person])
        person = np.concatenate([np.empty(0, np.int32), *(part.person for part in parts)])
        time: NDArray[Any] = np.concatenate([part.time for part in parts] or [np.empty(0)])
        values = [part.value for part in parts if part.value is not None]
        return Records(self.table, dated, person, time, np.concatenate([np.empty(0), *values]) if self._value else None)

    def report(self, counts: Counter[str]) -> dict[str, Any]:
        exposure = self._exposure
        if exposure is not None and counts["without_value"]:
            empty = f"{self._value_key} is empty in {counted(counts['without_value'], 'record')}"
            if not self._is_supply:
                hint = f"To give them a value, write coalesce({exposure.value}, ...)."
                warn("records_without_value", hint, self._value_key, records=counts["without_value"])
            elif exposure.default_days is None:
                raise InputError(
                    f"{empty}. Say how long such a record lasts, as default_days = 30.", key=self._value_key
                )
        if not counts["records"]:
            warn("no_records", key=self.key)
        return {"table": self.table, **counts}

    def _numbers(self, column: pl.Series) -> Floats:
        """Only the chosen records need hold numbers: other tests in a table of results may hold words."""
        if column.dtype == pl.String:
            text = column.replace(MISSING_WORDS, None)
            numbers = text.cast(pl.Float64, strict=False)
            column = numbers if numbers.null_count() == text.null_count() else typed(text)
        if column.dtype == pl.Duration:
            column = column.dt.total_days(fractional=True)
        if not (column.dtype.is_numeric() or column.dtype == pl.Boolean or is_all_missing(column)):
            raise InputError(
                f"{self._value_key} needs numbers, but {column.name!r} holds values such as {first_misfit(column)!r}. "
                "Leave those records out with where, or write an SQL expression that gives a number, such as "
                "\"CASE WHEN result = 'positive' THEN 1 ELSE 0 END\".",
                key=self._value_key,
            )
        values = as_numbers(column)
        if (wrong := np.isinf(values) | (self._is_supply & (values < 0))).any():
            fault = "no number of days" if self._is_supply else "not finite"
            raise InputError(
                f"{self._value_key}: {column.name!r} holds {values[wrong][0]:g}, which is {fault}. "
                "Correct such records, or leave them out with where.",
                key=self._value_key,
            )
        return values
