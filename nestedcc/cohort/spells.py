"""The cohort as every later stage sees it: a table of spells."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.cohort.attrition import Step
from nestedcc.cohort.matching import Caliper
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Spells:
    """An entry for each spell, in canonical order of ids, with times on the study's scale.

    A spell is at risk at t when start < t <= stop and, if `on_entry`, at `start` too. No two spells of
    one person are at risk at once. A case's outcome is at its `stop`.
    """

    row: Integers
    person: Integers
    start: Floats
    stop: Floats
    on_entry: Flags
    is_case: Flags
    stratum: Integers
    calipers: list[Caliper]
    scale: Scale

    @property
    def length(self) -> Floats:
        """With dates, the number of days at risk."""
        return self.stop - self.start + (self.on_entry & self.scale.dated)

    def take(self, which: Integers | slice) -> "Spells":
        arrays = {name: values[which] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        calipers = [Caliper(caliper.values[which], caliper.width) for caliper in self.calipers]
        return Spells(**arrays, calipers=calipers, scale=self.scale.of(which))


@dataclass(frozen=True)
class Baseline:
    """Calendar times, for looking back: when follow-up starts, and since when records run without a gap.

    The first two have an entry for each person, and the last for each row of the cohort's frame.
    """

    entry: Floats
    observed_at_entry: Floats
    observed: Floats


@dataclass(frozen=True)
class Cohort:
    """`spells.row` points into `frame` and `ids`, which hold all the rows that were read.

    Without an id column, the ids are the rows' numbers. Only a study that looks back has a `baseline`. Under
    counter-matching, `surrogate` has each spell's level. `exit` has each row's own, if a second outcome needs it.
    """

    frame: pl.DataFrame
    ids: pl.Series
    spells: Spells
    attrition: list[Step]
    baseline: Baseline | None = None
    surrogate: pl.Series | None = None
    exit: Floats | None = None
