"""What further tables give the cohort: dated records, by person."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from nestedcc.cohort.people import People
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.errors import InputError


@dataclass(frozen=True)
class Records:
    """The records of one selection, in no order. `dated` is None if their table has no time at all.

    Dates are kept as narrow integers, since records far outnumber people.
    """

    table: str
    dated: bool | None
    person: Integers
    time: Floats | Integers
    value: Floats | None = None

    def take(self, which: Integers) -> "Records":
        value = None if self.value is None else self.value.take(which)
        return Records(self.table, self.dated, self.person.take(which), self.time.take(which), value)

    def earliest(self, people: int) -> Floats:
        """Each person's first time; infinity without one."""
        first = np.full(people, np.inf)
        np.minimum.at(first, self.person, self.time.astype(np.float64, copy=False))
        return first

    def check_units(self, dated: bool) -> None:
        if self.dated not in (None, dated):
            own, others = ("dates", "numbers") if self.dated else ("numbers", "dates")
            raise InputError(
                f"Times must be all dates or all numbers, but tables.{self.table}.date is in {own} and the cohort's "
                f"times are in {others}. If the numbers are dates, say how they are written: add "
                'date_format = "excel", "sas" or a format such as "%Y%m%d%H%M" to their table.'
            )


@dataclass(frozen=True)
class Linked:
    """`excluding` has the records of each [[exclude]] that names a table, by its number from 1.

    `first_dates` names the columns from [dates]. A study `looks_back` if it has records, and exposures or exclusions.
    If the cohort `is_part` of a larger one, it may have no case.
    """

    people: People
    excluding: Mapping[int, Records] = field(default_factory=dict)
    first_dates: Collection[str] = ()
    looks_back: bool = False
    is_part: bool = False
