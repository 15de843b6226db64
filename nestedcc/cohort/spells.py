"""The cohort as every later stage sees it: a table of spells."""

from dataclasses import dataclass

import polars as pl

from nestedcc.arrays import Flags, Floats, Integers
from nestedcc.cohort.attrition import Step
from nestedcc.cohort.matching import Caliper
from nestedcc.cohort.times import Scale


@dataclass(frozen=True)
class Spells:
    """An entry for each spell, in canonical order of ids, with times on the study's scale.

    A spell is at risk at t when start < t <= stop and, if `on_entry`, at `start` too. No two spells of
    one person are at risk at once. A case's outcome is at its `stop`.
    """

    row: Integers
    start: Floats
    stop: Floats
    on_entry: Flags
    is_case: Flags
    stratum: Integers
    calipers: list[Caliper]
    scale: Scale


@dataclass(frozen=True)
class Cohort:
    """`spells.row` points into `frame` and `ids`, which hold all the rows that were read.

    Without an id column, the ids are the rows' numbers.
    """

    frame: pl.DataFrame
    ids: pl.Series
    spells: Spells
    attrition: list[Step]
