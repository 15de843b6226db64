"""These classes hold the cohort in the form that all later stages use: a table of spells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from nestedcc.cohort.attrition import Step
from nestedcc.cohort.dated import Events
from nestedcc.cohort.later_values import LaterValues
from nestedcc.cohort.matching import Caliper
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Spells:
    """An entry for each spell, in the canonical order of ids, with times on the study's time scale.

    A spell is at risk at time t if start < t <= stop. If `on_entry` is true, it is also at risk at `start`. No two
    spells of one person are at risk at the same time. They need not be in order of time. A case's outcome occurs at its
    `stop`.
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
        """Return each spell's time at risk. With dates, this is the number of days at risk."""
        return self.stop - self.start + (self.on_entry & self.scale.dated)

    def take(self, rows: Integers | slice) -> "Spells":
        """Return the spells at these positions."""
        arrays = {name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        calipers = [Caliper(caliper.values[rows], caliper.width) for caliper in self.calipers]
        return Spells(**arrays, calipers=calipers, scale=self.scale.of(rows))

    def with_cases(self, cases: "Spells") -> "Spells":
        """Return these spells, all marked as non-cases, followed by the cases. The scale loses its origins."""
        scale = Scale(self.scale.dated, None)
        both = concat_spells([replace(part, scale=scale) for part in (self, cases)])
        return replace(both, is_case=np.arange(len(both.row)) >= len(self.row))


def concat_spells(parts: Sequence[Spells]) -> Spells:
    """Concatenate spells that have the same calipers and the same kind of time scale."""
    names = [name for name, values in vars(parts[0]).items() if isinstance(values, np.ndarray)]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    calipers = [
        Caliper(np.concatenate([caliper.values for caliper in same]), same[0].width)
        for same in zip(*(part.calipers for part in parts), strict=True)
    ]
    zeros = [part.scale.zero for part in parts if part.scale.zero is not None]
    scale = replace(parts[0].scale, zero=np.concatenate(zeros) if zeros else None)
    return Spells(**arrays, calipers=calipers, scale=scale)


@dataclass(frozen=True)
class Baseline:
    """The baseline holds the calendar times that look-back windows need.

    Attributes:
        entry: When each person's follow-up starts.
        exact_entry: The same, before it is rounded. People with equal washouts then have equal times since entry.
        observed_at_entry: For each person, the time since which they had been observed without a gap at entry.
        observed: For each row of the cohort's frame, the time since which its person has been observed without a gap.
    """

    entry: Floats
    exact_entry: Floats
    observed_at_entry: Floats
    observed: Floats


@dataclass(frozen=True)
class Cohort:
    """A cohort holds the spells at risk, together with the rows that they came from.

    Attributes:
        frame: All the rows that were read. `spells.row` indexes it.
        ids: The id of each row of `frame`. Without an id column, the ids are the row numbers.
        spells: The spells that remain after all the rules.
        attrition: The steps of the attrition table.
        baseline: The times that look-back windows need, if the study has any.
        surrogate: With counter-matching, each spell's level of the surrogate.
        exit: The original exit of each row of `frame`, if a second outcome needs it.
        later_values: The stored columns that the study's variables use, and that become known only after entry.
        outcomes: The records that can be the outcome, if the study needs more than the first of each person.
    """

    frame: pl.DataFrame
    ids: pl.Series
    spells: Spells
    attrition: list[Step]
    baseline: Baseline | None = None
    surrogate: pl.Series | None = None
    exit: Floats | None = None
    later_values: Mapping[str, LaterValues] = field(default_factory=dict)
    outcomes: Events | None = None
