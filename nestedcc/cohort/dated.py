"""These classes hold what linked tables add to the cohort: dated records of each person."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nestedcc.cohort.people import People
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.errors import InputError


@dataclass(frozen=True)
class Records:
    """The records of one selection from a table, in no particular order.

    Attributes:
        table: The name of the table.
        dated: Whether the times are dates rather than numbers, or None if the table has no time at all.
        person: The number of each record's person.
        time: Each record's time. Dates are stored as narrow integers, because records far outnumber people.
        value: Each record's value, if the selection has one. With `labels`, it is a row number of that table.
        days: How long each record lasts, if the selection has the key `days`. It may be NaN.
        labels: If the values are text, a table whose column `label` has the distinct values in order. The groups of a
            score also have a `weight`, and the list of the labels that each `replaces`.
        columns: A row of further values for each record, if the selection asks for any.
    """

    table: str
    dated: bool | None
    person: Integers
    time: Floats | Integers
    value: Floats | None = None
    days: Floats | None = None
    labels: pl.DataFrame | None = None
    columns: pl.DataFrame | None = None

    @property
    def numbers(self) -> Floats:
        """Each record's value, or NaN if the selection has none."""
        return np.full(len(self.person), np.nan) if self.value is None else self.value

    def take(self, rows: Integers) -> "Records":
        """Return the records at these positions."""
        value, days = (None if array is None else array.take(rows) for array in (self.value, self.days))
        columns = None if self.columns is None else self.columns[rows]
        person, time = self.person.take(rows), self.time.take(rows)
        return replace(self, person=person, time=time, value=value, days=days, columns=columns)

    def with_labels(self, text: pl.Series) -> "Records":
        """Return the records with these values, which are text. A missing one becomes NaN."""
        labels = text.drop_nulls().unique().sort().alias("label")
        return replace(self, value=_positions(text, labels), labels=labels.to_frame())

    def earliest(self, people: int) -> Floats:
        """Return the time of each person's first record, or infinity for a person without a record."""
        first = np.full(people, np.inf)
        np.minimum.at(first, self.person, self.time.astype(np.float64, copy=False))
        return first

    def only_first(self, people: int) -> "Records":
        """Return the time of each person's first record, without any values."""
        first = self.earliest(people)
        person = np.flatnonzero(first < np.inf).astype(np.int32)
        return Records(self.table, self.dated, person, first[person])

    def check_units(self, dated: bool) -> None:
        """Raise an InputError unless the records and the cohort both use dates, or both use numbers."""
        if self.dated not in (None, dated):
            unit, cohort_unit = ("dates", "numbers") if self.dated else ("numbers", "dates")
            raise InputError(
                f"Times must be all dates or all numbers, but tables.{self.table}.date is in {unit} and the cohort's "
                f"times are in {cohort_unit}. If the numbers are dates, say how they are written: add "
                'date_format = "excel", "sas", "unix" or a format such as "%Y%m%d%H%M" to their table.'
            )


def concat_records(table: str, dated: bool | None, parts: Sequence[Records]) -> Records:
    """Concatenate records, which must all have the same fields. Their `columns` may differ."""
    person = np.concatenate([np.empty(0, np.int32), *(part.person for part in parts)])
    time: NDArray[Any] = np.concatenate([part.time for part in parts] or [np.empty(0)])
    records = Records(table, dated, person, time)
    values = [part.value for part in parts if part.value is not None]
    if tables := [part.labels["label"] for part in parts if part.labels is not None]:
        labels = pl.concat(tables).unique().sort()
        values = [
            _positions(own, labels).take(value.astype(np.intp)) for own, value in zip(tables, values, strict=True)
        ]
        records = replace(records, labels=labels.to_frame())
    days = [part.days for part in parts if part.days is not None]
    columns = [part.columns for part in parts if part.columns is not None]
    return replace(
        records,
        value=np.concatenate(values) if values else None,
        days=np.concatenate(days) if days else None,
        columns=pl.concat(columns, how="diagonal_relaxed") if columns else None,
    )


def _positions(text: pl.Series, labels: pl.Series) -> Floats:
    """Return the position of each value among the labels, or NaN for a missing one."""
    return text.cast(pl.Enum(labels)).to_physical().cast(pl.Float64).to_numpy(writable=True)


@dataclass(frozen=True)
class Events:
    """The records that can date an outcome or one of [dates], which are those that have any confirmation they need.

    Attributes:
        records: The records.
        date: The date that each gives, which may be that of its confirmation.
        after_entry: Whether the records from before entry are still to be left out.
    """

    records: Records
    date: Floats
    after_entry: bool = False

    def first_dates(self, people: int) -> Floats:
        """Return the earliest date that each person's records give, or infinity for a person without one."""
        return replace(self.records, time=self.date).earliest(people)


@dataclass(frozen=True)
class Linked:
    """What `build_cohort` needs from the linked tables.

    Attributes:
        people: The cohort's rows, grouped by person.
        excluding: The records of each [[exclude]] rule that names a table, by the rule's number, counted from 1.
        first_dates: The names of the columns that come from [dates].
        needs_baseline: Whether anything in the study depends on when each person's follow-up starts.
        is_shard: Whether the cohort is part of a larger one, in which case it is allowed to have no cases.
        outcomes: The records of the [outcome], if the study needs more than the first of each person.
    """

    people: People
    excluding: Mapping[int, Records] = field(default_factory=dict)
    first_dates: Collection[str] = ()
    needs_baseline: bool = False
    is_shard: bool = False
    outcomes: Events | None = None
