"""The cohort person by person, for the designs and estimators that do not look at risk sets."""

from dataclasses import replace

import numpy as np

from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Floats, Integers, boundaries, run_starts


class PersonFollowUp:
    """`order` lists the spells by person and then by time. `first` and `last` have each person's, in order of id."""

    def __init__(self, spells: Spells) -> None:
        self._spells, starts = spells, run_starts(spells.person)
        self.order = np.arange(len(starts)) if starts.all() else np.lexsort((spells.stop, spells.start, spells.person))
        edges = boundaries(starts)
        self.first, self.last = self.order[edges[:-1]], self.order[edges[1:] - 1]
        self.is_case = spells.is_case[self.last]

    def place_of(self, people: Integers) -> Integers:
        """Where in `first` and `last` these people are, or -1."""
        present = self._spells.person[self.first]
        places = np.searchsorted(present, people).clip(max=len(present) - 1)
        return np.where(present[places] == people, places, -1)

    def at_entry(self) -> Spells:
        """Each person's first spell, marked as a case if they ever become one."""
        return replace(self._spells.take(self.first), is_case=self.is_case)

    def lengths(self) -> Floats:
        return np.add.reduceat(self._spells.length[self.order], np.flatnonzero(run_starts(self._spells.person)))
