"""These classes hold what linked tables add to the cohort: dated records of each person."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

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
        value: Each record's value, if the selection has one.
    """

    table: str
    dated: bool | None
    person: Integers
    time: Floats | Integers
    value: Floats | None = None

    def take(self, rows: Integers) -> "Records":
        """Return the records at these positions."""
        value = None if self.value is None else self.value.take(rows)
        return Records(self.table, self.dated, self.person.take(rows), self.time.take(rows), value)

    def earliest(self, people: int) -> Floats:
        """Return the time of each person's first record, or infinity for a person without a record."""
        first = np.full(people, np.inf)
        np.minimum.at(first, self.person, self.time.astype(np.float64, copy=False))
        return first

    def check_units(self, dated: bool) -> None:
        """Raise an InputError unless the records and the cohort both use dates, or both use numbers."""
        if self.dated not in (None, dated):
            unit, cohort_unit = ("dates", "numbers") if self.dated else ("numbers", "dates")
            raise InputError(
                f"Times must be all dates or all numbers, but tables.{self.table}.date is in {unit} and the cohort's "
                f"times are in {cohort_unit}. If the numbers are dates, say how they are written: add "
                'date_format = "excel", "sas", "unix" or a format such as "%Y%m%d%H%M" to their table.'
            )


@dataclass(frozen=True)
class Linked:
    """What `build_cohort` needs from the linked tables.

    Attributes:
        people: The cohort's rows, grouped by person.
        excluding: The records of each [[exclude]] rule that names a table, by the rule's number, counted from 1.
        first_dates: The names of the columns that come from [dates].
        looks_back: Whether the study has dated records, and also has exposures or exclusions.
        is_shard: Whether the cohort is part of a larger one, in which case it is allowed to have no cases.
    """

    people: People
    excluding: Mapping[int, Records] = field(default_factory=dict)
    first_dates: Collection[str] = ()
    looks_back: bool = False
    is_shard: bool = False
