"""What the audit is given: the tables as read, before any rule of time, and the sets to be judged."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from nestedcc.core.arrays import Flags, Integers
from nestedcc.reading.sql.expressions import Expression
from nestedcc.study.schema import FollowUp, Study

IN_RISK_SETS = ("risk-set", "counter-matched")


@dataclass(frozen=True)
class Evidence:
    """`frame`, `person`, `event` and each of `excluded` have an entry for each row of the cohort's table.

    `person` numbers the people from 0 in order of id, and `ids_of` gives their ids. `excluded` has the rows of
    which each condition of [[exclude]] is true, by the rule's number. `records` gives the person, time and any
    value of each record that a key of the study chooses. `inputs` lists all that some names are derived from.
    """

    study: Study
    follow_up: FollowUp
    dated: bool
    frame: pl.DataFrame
    person: Integers
    people: int
    ids_of: Callable[[Integers], pl.Series]
    event: pl.Series | None
    excluded: Mapping[int, Flags]
    records: Callable[[str], pl.DataFrame]
    derived: Mapping[str, Expression]
    inputs: Callable[[Sequence[str]], list[str]]

    @property
    def has_spells(self) -> bool:
        return self.people < self.frame.height


@dataclass(frozen=True)
class Sample:
    """A row for each member. `person` is -1 for an id that the cohort lacks.

    What else the file claims is checked where it is given, the `values` by their names.
    """

    set_id: pl.Series
    person_id: pl.Series
    person: Integers
    is_case: Flags
    values: Sequence[pl.Series] = ()
    n_at_risk: pl.Series | None = None
    set_time: pl.Series | None = None
    index_date: pl.Series | None = None
    is_reserve: pl.Series | None = None
    weight: pl.Series | None = None
