"""Hold the rows of the whole cohort that a model needs, so that the next model on the same variables can reuse them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import polars as pl

from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.caching import cached
from nestedcc.core.compiled import kernel
from nestedcc.core.threads import chunks
from nestedcc.exposures.covariates import Covariates
from nestedcc.models.classification import Classification
from nestedcc.models.risk_sums import Layout, arrange_rows

_ROWS_AT_ONCE = 1 << 19
# Consecutive rows are added to different totals, so that an addition need not wait for the one before it.
_LANES = 8

# For each level of a categorical variable, the events and the time at risk. None if the cohort lacks the variable.
EventsAndTime: TypeAlias = tuple[Integers, Floats] | None


class CohortRows:
    """Spells within which a model's values are constant, with whatever has been computed from them so far.

    Args:
        spells: The spells, whose `row` indexes the cohort's frame.
        covariates: If the spells are pieces from `Splitter.split`, the source of their values.

    Attributes:
        spells: The same spells. Pieces are numbered by `row`, because each has its own row of values.
        tables: The events and the time for each classification so far, among the rows that have certain columns.
    """

    def __init__(self, spells: Spells, covariates: Covariates | None) -> None:
        self._pieces, self._covariates = spells, covariates
        self.spells = spells if covariates is None else replace(spells, row=np.arange(len(spells.row), dtype=np.int32))
        self.tables: dict[Hashable, EventsAndTime] = {}
        self._columns: dict[str, pl.Series] = {}
        self._layout: tuple[Flags, Layout] | None = None

    def values(self, names: Sequence[str]) -> pl.DataFrame:
        """Return a row of these variables for each piece."""
        assert self._covariates is not None
        self._columns = {name: column for name, column in self._columns.items() if name in names}
        if missing := [name for name in names if name not in self._columns]:
            self._columns |= self._covariates.of_pieces(self._pieces, missing).to_dict()
        return pl.DataFrame([self._columns[name] for name in names])

    @cached
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.spells)

    def arrange(self, risk_sets: RiskSets, usable: Flags) -> Layout:
        """Do what `arrange_rows` does, unless the previous model could use the same rows."""
        if self._layout is None or not np.array_equal(self._layout[0], usable):
            self._layout = None
            self._layout = usable, arrange_rows(risk_sets, usable)
        return self._layout[1]


def events_and_time(
    classes: Classification, frame: pl.DataFrame, is_counted: Flags, is_case: Flags, time: Floats
) -> tuple[Integers, Floats]:
    """Add up the outcomes and the time of the counted rows of the frame, for each level of a classification."""
    values = frame.select(classes.columns)
    events, total = np.zeros(len(classes.levels), np.int64), np.zeros((_LANES, len(classes.levels)))
    for part in chunks(frame.height, _ROWS_AT_ONCE):
        _add_by_level(classes.codes(values[part]), is_counted[part], is_case[part], time[part], events, total)
    return events, total.sum(axis=0)


@kernel
def _add_by_level(
    codes: Integers, is_counted: Flags, is_case: Flags, time: Floats, events: Integers, total: Floats
) -> None:
    for i in range(len(codes)):
        if is_counted[i] & (codes[i] >= 0):
            total[np.uint64(i) % np.uint64(_LANES), np.uint64(codes[i])] += time[i]
            if is_case[i]:
                events[np.uint64(codes[i])] += 1
