"""Present the cohort's table together with its joined columns, its [dates] and the outcome's time."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Events, Linked, Records
from nestedcc.cohort.extract import no_rows_error, parse_columns, trace, with_computed
from nestedcc.cohort.people import People
from nestedcc.cohort.times import as_column
from nestedcc.core.arrays import Integers, index_in_run, offsets, stable_order
from nestedcc.core.diagnostics import default_key
from nestedcc.core.errors import InputError
from nestedcc.core.reuse import reused
from nestedcc.reading.options import FileOptions
from nestedcc.reading.streams import ColumnTypes
from nestedcc.reading.tables import Table, open_stored
from nestedcc.reading.uses import Use, Uses
from nestedcc.records.events import events_of
from nestedcc.records.linking import Linker
from nestedcc.records.registry import Registry
from nestedcc.records.sources import open_source, read_linked, rows_of
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.file_keys import with_file_keys
from nestedcc.study.keys import keys_set
from nestedcc.study.schema import Study, outcome_keys, study_folder

_OUTCOME = "[outcome]"
# The id to give for a table that has no id column. Its rows are then numbered.
ROW_NUMBER = "(row)"


class LinkedCohort:
    """Implement the `Columns` interface for the cohort's table and the tables linked to it.

    Reading it scans the records that decide who is in the cohort, and when. With an [outcome], the frame has one more
    column than was requested, which `follow_up` names as its event_date.
    """

    def __init__(self, study: Study, options: FileOptions, frame: Table | None = None) -> None:
        self._study, cohort, folder = study, study.cohort, study_folder(study)
        with default_key("cohort"):
            cohort_options = with_file_keys(options, cohort, "[cohort]")
            self._table = frame or open_stored(cohort.path, cohort.table, folder, cohort_options)
        self._joins = {
            (key := f"cohort.join[{k}]"): open_source(key, source, cohort.id, folder, options)
            for k, source in enumerate(cohort.join, 1)
        }
        self.registry = Registry(study, options)
        self.summary: dict[str, Any] = {}
        self.tables = {"cohort": self._table, **{key: table for key, (table, _) in self._joins.items()}}
        self.files = [*(file for table in self.tables.values() for file in table.files), *self.registry.files]
        self.tables |= self.registry.tables
        self._after_entry = study.outcome is not None and study.outcome.first == "after-entry"
        self.needs_baseline = bool(study.exposures or self._after_entry or (self.registry.keys and study.exclude))
        self._outcomes: Events | None = None
        self.in_digits = self._table.in_digits
        self._table.match_names([] if cohort.id in study.columns else [cohort.id])
        self._table.id = cohort.id
        self._list_names()
        self.follow_up: FollowUp = cohort
        if study.outcome is not None:
            self.follow_up = cohort.model_copy(update={"event_date": _OUTCOME})

    def match_names(self, wanted: Sequence[str]) -> None:
        """Rename columns that differ from a wanted name only by case, in the cohort's table and the joined tables."""
        self._table.match_names([name for name in wanted if name not in self.names or name in self._table.names])
        for table, id_column in self._joins.values():
            table.match_names([id_column, *(name for name in wanted if name not in self.names or name in table.names)])
        self._list_names()

    def read(self, names: Sequence[str], uses: Uses) -> pl.DataFrame:
        """Read these columns from the cohort's table and the joined tables, and add [dates] and the outcome's time."""
        for name in names:
            if len(owners := self._owners.get(name, [])) > 1:
                raise InputError(f"The column {name!r} is in {' and in '.join(owners)}. Rename it in one of them.")
        frame = self._table.read(self._columns_of("the cohort's table", names) or self._table.names[:1], uses)
        if frame.is_empty():
            raise no_rows_error()
        # Another read, of other columns, may give the rows in another order.
        key = "people", self.signature, frozenset((name, uses.get(name)) for name in frame.columns)
        if self._is_numbered:
            frame = frame.with_columns(pl.int_range(1, pl.len() + 1).alias(ROW_NUMBER))
        ids = self._ids(frame)
        self._people = reused(key, lambda: People(ids, self._study.cohort.id))
        if self._joins:
            frame = self._joined(frame, ids, names, uses)
        if cohort_keys := [key for key in self.registry.keys if not key.startswith("exposures.")]:
            self.registry.read(cohort_keys, self.linker)
        study, records, count = self._study, self.registry.records, self._people.count
        events = {
            name: events_of(f"dates.{name}", [f"dates.{name}"], keys.confirm, records, count)
            for name, keys in study.dates.items()
        }
        if study.outcome is not None:
            events[_OUTCOME] = events_of("outcome", outcome_keys(study), study.outcome.confirm, records, count)
            if keys_set(study.outcome, "first", "columns"):
                self._outcomes = replace(events[_OUTCOME], after_entry=self._after_entry)
        return frame.hstack([self._first_date(one).alias(name) for name, one in events.items()])

    def resume(self, people: People, records: dict[str, Records]) -> None:
        """Restore the people and the records from an earlier call of `read`, instead of reading them again."""
        self._people = people
        self.registry.records |= records

    def as_times(self, column: pl.Series, use: Use = Use.TIME) -> pl.Series:
        """Convert a column to times, with the settings of its table. A computed column uses those of the cohort."""
        if column.name in self._study.dates:
            return column
        owner = self._owners.get(column.name, [""])[0]
        return (self._joins[owner][0] if owner in self._joins else self._table).as_times(column, use)

    def column_types(self) -> ColumnTypes:
        """Return a `ColumnTypes` for the cohort's columns once they have been read, which changes none of them."""
        return ColumnTypes(self._table, {}, "cohort", typed={*self.names, *self._study.columns})

    @cached_property
    def linker(self) -> Linker:
        """Return the linker from ids to the cohort's people."""
        return reused(("linker", self.signature), lambda: Linker(self._people.distinct_ids()), True)

    @property
    def signature(self) -> Hashable:
        """Two cohorts with the same signature have the same people, who are numbered in the same way."""
        study = self._study
        return self._table.signature, study.cohort.id, repr(study.columns) * (study.cohort.id in study.columns)

    def linked(self) -> Linked:
        """Return what `build_cohort` needs in addition to the columns. Call it after `read`."""
        study, records = self._study, self.registry.records
        excluding = {k: records[f"exclude[{k}]"] for k, rule in enumerate(study.exclude, 1) if rule.table is not None}
        return Linked(
            self._people, excluding, list(study.dates), self.needs_baseline, self._table.is_shard, self._outcomes
        )

    def check_units(self, dated: bool) -> None:
        """Raise an InputError unless all records use the same kind of time as the cohort: dates or numbers."""
        for records in self.registry.records.values():
            records.check_units(dated)

    def _list_names(self) -> None:
        """List the available column names, and record which tables have each."""
        self._owners = {name: ["the cohort's table"] for name in self._table.names}
        for key, (table, id_column) in self._joins.items():
            for name in table.names:
                if name not in (id_column, self._study.cohort.id):
                    self._owners.setdefault(name, []).append(key)
        for name in self._study.dates:
            if name in self._owners:
                message = f"dates.{name} has the same name as a column of {self._owners[name][0]}. Rename it."
                raise InputError(message, key=f"dates.{name}")
        self._is_numbered = self._study.cohort.id == ROW_NUMBER and ROW_NUMBER not in self._owners
        self.names = [*self._owners, *self._study.dates, *[ROW_NUMBER] * self._is_numbered]

    def _columns_of(self, owner: str, names: Sequence[str]) -> list[str]:
        """Return those of `names` that are columns of this table and of no other."""
        return [name for name in names if self._owners.get(name) == [owner]]

    def _ids(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Return the id column. If [columns] defines it, compute it now, because linking comes before [columns]."""
        name = self._study.cohort.id
        if name in self._study.columns:
            inputs, steps = trace([name], parse_columns(self._study.columns, self.names))
            if all(column in frame.columns for column in inputs):
                return with_computed(frame, steps).select(name)
        elif name in frame.columns:
            return frame.select(name)
        raise InputError(f"The id {name!r} links the tables, so it must be in the cohort's table. Use a column of it.")

    def _joined(self, frame: pl.DataFrame, ids: pl.DataFrame, names: Sequence[str], uses: Uses) -> pl.DataFrame:
        """Left-join the requested columns of each joined table. Only one table may have several rows per person."""
        for key, (table, id_column) in self._joins.items():
            people, wanted = self._people, self._columns_of(key, names)
            distinct = bool(wanted) and table.rules.options.version >= 3
            other, person, self.summary[key] = read_linked(key, table, id_column, wanted, uses, self.linker, distinct)
            if not wanted:
                continue
            sizes, owner = np.bincount(person, minlength=people.count), people.restore(people.person)
            if sizes.max() > 1 and people.have_spells:
                repeated = self.linker.ids[int(sizes.argmax())]
                repeating = people.repeated_by or "the cohort's table"
                raise InputError(
                    f"Both {repeating} and {key} have several rows per person (in the latter, id {repeated!r}), so the "
                    "rows cannot be paired. Reduce one to a single row per person, or put dated records under [tables]."
                )
            left, right = _left_join(owner, person, sizes)
            if len(left) > frame.height:
                frame, ids = frame[left], ids[left]
                self._people = People(ids, self._study.cohort.id, repeated_by=key)
            frame = frame.hstack(rows_of(other.select(wanted), right))
        return frame

    def _first_date(self, events: Events) -> pl.Series:
        """For each row of the frame, return the earliest date of its person's events."""
        people = self._people
        return as_column(people.restore(events.first_dates(people.count)[people.person]), bool(events.records.dated))


def _left_join(left_person: Integers, right_person: Integers, sizes: Integers) -> tuple[Integers, Integers]:
    """Compute the row numbers of a left join on person.

    Args:
        left_person: The person of each row of the left table.
        right_person: The person of each row of the right table.
        sizes: Each person's number of rows in the right table.

    Returns:
        The left and the right row of each joined row. The right row is -1 where the person has none.
    """
    repeats = np.maximum(sizes[left_person], 1)
    left = np.repeat(np.arange(len(left_person)), repeats)
    joined = left_person[left]
    position = np.where(sizes[joined] > 0, offsets(sizes)[joined] + index_in_run(repeats), -1)
    return left, np.append(stable_order(right_person), -1)[position]
