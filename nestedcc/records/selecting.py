"""Select the records that one study key needs from a table, batch by batch."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Records, concat_records
from nestedcc.core.arrays import Flags, Integers
from nestedcc.core.caching import cached
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.reading.inference.text_types import infer_type
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.streams import ColumnTypes
from nestedcc.reading.uses import Use
from nestedcc.reading.values import as_text, check_scalar, normalize, to_nfc
from nestedcc.records.code_cells import RecordCodes
from nestedcc.records.codes import CodeList
from nestedcc.records.operands import ONLY_NUMBERS, Operand, as_days, as_quantities, column_of
from nestedcc.study.exposure_keys import Exposure, measure_of, reads_codes
from nestedcc.study.records import Selection

_ALL_OF_ONE_KIND = f"{ONLY_NUMBERS} To treat all values as text, put a word before them, as in \"'stage ' || stage\"."
_USUAL_ZEROS = 0.05


@dataclass(frozen=True)
class Picked:
    """The records that a selector takes from one batch.

    `records` covers only the requested people, but `counts` covers everyone in the cohort.
    """

    records: Records
    counts: Counter[str]


class Selector:
    """A selector collects the records that match one study key's codes and conditions.

    Args:
        key: The study key.
        selection: Its keys.
        conditions: The SQL conditions that a record must meet, by their study keys.
        names: The columns of the table of records.
        codes: The code list, if there is one.
        first_only: Whether to keep only the time of each person's first record.
        columns: Further values to keep for each record, by their names.
    """

    def __init__(
        self,
        key: str,
        selection: Selection,
        conditions: Mapping[str, str | None],
        names: Sequence[str],
        codes: CodeList | None = None,
        first_only: bool = False,
        columns: Mapping[str, Operand] | None = None,
    ) -> None:
        self.key, self.table, self.codes, self._columns = key, selection.table, codes, columns or {}
        self.conditions = [Operand(text, names, where_key) for where_key, text in conditions.items() if text]
        self._exposure = exposure = selection if isinstance(selection, Exposure) else None
        self._reads, self._reads_codes = measure_of(exposure).reads if exposure else "numbers", reads_codes(selection)
        use = Use.CODE if self._reads == "codes" else Use.NUMBER
        self._value = Operand(exposure.value, names, f"{key}.value", use) if exposure and exposure.value else None
        self._days = Operand(exposure.days, names, f"{key}.days", Use.NUMBER) if exposure and exposure.days else None
        self.values = [*filter(None, [self._value, self._days]), *self._columns.values()]
        self.operands = [*self.conditions, *self.values]

        self.first_only, self._selection = first_only, selection
        self._parts: list[Records] = []
        self.counts = Counter(records=0, without_date=0, without_value=0)

    @cached
    def signature(self) -> Hashable:
        """Two selectors with the same signature pick the same records of a table. Lags and windows come later."""
        texts = self._selection.model_dump_json(include={"where", "value", "days", "default_days"})
        columns = tuple((name, operand.text) for name, operand in self._columns.items())
        return self.key, texts, columns, self._reads, self._reads_codes, self.codes and self.codes.signature

    def without_records(self) -> "Selector":
        """Return a copy that has not collected anything yet."""
        selector = copy(self)
        selector._parts, selector.counts = [], Counter(records=0, without_date=0, without_value=0)
        return selector

    def meeting_conditions(self, batch: pl.DataFrame, types: ColumnTypes, rows: Integers) -> Integers:
        """Return those of these rows that meet every condition."""
        for condition in self.conditions:
            if len(rows):
                rows = rows[condition.evaluate(batch, types, rows).to_numpy()]
        return rows

    def pick(
        self,
        batch: pl.DataFrame,
        types: ColumnTypes,
        records: Records,
        rows: Integers,
        among: Flags | None = None,
        codes: RecordCodes | None = None,
    ) -> Picked:
        """Select records from one batch. This changes no state, so any thread may call it.

        Args:
            batch: The batch's columns.
            types: The types of the table's columns.
            records: The person and the time of every row of the batch.
            rows: The rows that belong to someone in the cohort and that match the code list, if there is one.
            among: The people whose records are needed, or None for everyone.
            codes: The codes of every row of the batch, if any selector has a code list.
        """
        rows = self.meeting_conditions(batch, types, rows)
        selected = records.take(rows)
        usable = np.isfinite(selected.time)
        counts = Counter(without_date=len(rows) - int(np.count_nonzero(usable)))
        if not len(rows):
            return Picked(selected, counts)
        if self._days is not None:
            # A record without a number of days can use default_days instead. A record without a value cannot be used.
            selected = replace(selected, days=(days := as_days(self._days, column_of(self._days, batch, types, rows))))
            counts["without_days" if self._value else "without_value"] = int(np.count_nonzero(usable & np.isnan(days)))
            counts += Counter(with_zero_days=int(np.count_nonzero(usable & (days == 0))))
        if self._columns:
            columns = (normalize(one.evaluate(batch, types, rows)).alias(name) for name, one in self._columns.items())
            selected = replace(selected, columns=pl.DataFrame(columns))
        if self._value is not None:
            selected = self._with_values(selected, self._value, column_of(self._value, batch, types, rows))
            counts["without_value"] = int(np.count_nonzero(missing := usable & np.isnan(selected.numbers)))
            usable &= ~missing
        counts["records"] = int(np.count_nonzero(usable))
        if self._reads_codes and codes and self.codes:
            # A record is repeated for each of its labels, but it is counted once.
            position, number, labels = codes.labels_of(self.codes, rows)
            counts["without_value"] = int(np.count_nonzero(usable & (np.bincount(position, minlength=len(rows)) == 0)))
            counts["records"] -= counts["without_value"]
            selected = replace(selected.take(position), value=number.astype(np.float64), labels=labels.to_frame())
            usable = usable.take(position)
        if self._reads == "numbers or text" and selected.labels is not None:
            counts["with_text"] = counts["records"]
        if among is not None:
            usable &= among.take(selected.person)
        selected = selected if usable.all() else selected.take(np.flatnonzero(usable))
        return Picked(replace(selected, time=selected.time.astype(np.int32)) if selected.dated else selected, counts)

    def keep(self, picked: Picked, people: int) -> None:
        """Add one batch's records and counts to those collected so far."""
        self.counts.update(picked.counts)
        if len(picked.records.person):
            self._parts.append(picked.records)
        if self.first_only and sum(len(part.person) for part in self._parts) > 2 * people:
            self._parts = [self.collected(picked.records.dated, people)]

    def collected(self, dated: bool | None, people: int) -> Records:
        """Combine the batches that have been kept into one `Records`."""
        parts, self._parts = self._parts, []
        records = concat_records(self.table, dated, parts)
        return records.only_first(people) if self.first_only else records

    def finish(self, records: Records) -> Records:
        """Check the values of the collected records, and add what the groups of a score need."""
        if self._value and self._reads == "codes" and records.labels is not None:
            _warn_of_equal_numbers(self._value, records.labels["label"])
        if self.codes and self.codes.groups is not None and records.labels is not None:
            return replace(records, labels=records.labels.join(self.codes.groups, "label", maintain_order="left"))
        return records

    def report(self, counts: Counter[str], may_be_empty: bool = False) -> dict[str, Any]:
        """Return the selection's summary for the manifest, after checking for missing values and for no records."""
        exposure, without_value = self._exposure, counts["without_value"]
        without_days = counts["without_days"] if self._value else without_value
        if exposure and self._days and without_days and exposure.default_days is None:
            cause = f"{self._days.key} is missing in {counted(without_days, 'record')}."
            hint = "Say how long such a record lasts, for example with default_days = 30."
            raise InputError(f"{cause} {hint}", key=self._days.key)
        zeros = counts["with_zero_days"]
        if exposure and self._days and exposure.default_days is not None and zeros > _USUAL_ZEROS * counts["records"]:
            hint = f"If 0 means that the length was not recorded, write nullif({exposure.days}, 0)."
            warn("zero_days", hint, self._days.key, records=zeros)
        if exposure and self._value and without_value:
            hint = f"To give them a value, write coalesce({exposure.value}, ...)."
            warn("records_without_value", hint, self._value.key, records=without_value)
        elif self._reads_codes and without_value:
            warn("records_without_value", key=f"tables.{self.table}.code", records=without_value)
        if self._value and 0 < counts["with_text"] < counts["records"]:
            cause = f"{self._value.key} has both numbers and text (true and false count as numbers)."
            raise InputError(f"{cause} {_ALL_OF_ONE_KIND}", key=self._value.key)
        if not counts["records"] and not may_be_empty:
            warn("no_records", key=self.key)
        return {"table": self.table, **counts}

    def _with_values(self, records: Records, operand: Operand, column: pl.Series) -> Records:
        """Give the records their values, as numbers or as text."""
        if self._reads == "codes":
            check_scalar(column, operand.key)
            # SQL has already decided what is missing, and is the way to keep a code such as NA.
            missing = [""] if operand.expression else ["", *MISSING_WORDS]
            return records.with_labels(to_nfc(as_text(column)).replace(missing, None))
        if self._reads == "numbers or text" and column.dtype == pl.String:
            text = to_nfc(as_text(column)).replace(["", *MISSING_WORDS], None)
            words = text.drop_nulls().unique()
            is_number = words.str.contains(r"^[<>=\s]*[+-]?[\d.,]*\d([eE][+-]?\d+)?$")
            if not is_number.any() and infer_type(words).dtype == pl.String:
                return records.with_labels(text)
        hint = _ALL_OF_ONE_KIND if self._reads == "numbers or text" else ONLY_NUMBERS
        return replace(records, value=as_quantities(operand, column, hint))


def _warn_of_equal_numbers(operand: Operand, labels: pl.Series) -> None:
    """Warn if two values differ only in how a number is written. As codes, such as 250.0 and 250.00, they differ."""
    numbers = labels.cast(pl.Float64, strict=False)
    if len(repeated := numbers.filter(numbers.is_duplicated() & numbers.is_finite())):
        first, second = labels.filter(numbers == repeated[0]).head(2)
        hint = "If they are numbers and not codes, add + 0 to the value."
        warn("equal_numbers", hint, operand.key, first=first, second=second)
