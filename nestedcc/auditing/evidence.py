"""The audit's inputs: the tables as read, before any rule of time, and the sets to check."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from nestedcc.core.arrays import Flags, Integers
from nestedcc.core.reuse import Signature
from nestedcc.reading.sql.expressions import Expression
from nestedcc.reading.sql.monotonicity import Monotonicity
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.schema import Study


@dataclass(frozen=True)
class Evidence:
    """The study and its data, from which the audit derives the cohort.

    `frame`, `person`, `event` and each array in `excluded` have one entry for each row of the cohort's table.

    Attributes:
        study: The study's keys.
        follow_up: The keys that define follow-up.
        dated: Whether times are dates rather than numbers.
        frame: The cohort's table.
        person: Each row's person number. People are numbered from 0 in order of id.
        people: The number of people.
        ids_of: Returns the ids for some person numbers.
        event: The event indicator, if the cohort has one.
        excluded: For the number of each [[exclude]] rule with a condition, the rows for which the condition is true.
        records: Returns the `person`, `time`, `value` and `days` of each record that a key of the study selects. The
            outcome's records also have its further columns, as `column0`, `column1` and so on.
        labels: Returns the table of which a key's values are row numbers, if they stand for text.
        derived: The expression of each derived variable, and of the condition of eligibility.
        built_in: The built-in variables that the study uses.
        monotonicity: Says how a variable changes with time, and gives the tests that can change it.
        inputs: Lists all the variables from which the named ones are derived.
        tested_columns: For a sample that was drawn elsewhere, the columns on which its selection must not depend.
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
    labels: Callable[[str], pl.DataFrame | None]
    derived: Mapping[str, Expression]
    built_in: Sequence[str]
    monotonicity: Callable[[str], tuple[Monotonicity, list[Expression]]]
    inputs: Callable[[Sequence[str]], list[str]]
    tested_columns: Sequence[str] | None = None

    @property
    def has_spells(self) -> bool:
        """Return whether any person has more than one row."""
        return self.people < self.frame.height


@dataclass(frozen=True)
class Sample:
    """The sets to check, with one entry for each member.

    `person` is the person's number in the cohort, or -1 for an id that is not in the cohort. The optional fields hold
    what else the file lists, and each is checked if it is given. The columns in `values` are identified by their names.
    A `signature` lets checks be reused: it identifies the sets and a variable's definition, or for "" the sets alone.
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
    signature: Signature | None = None
