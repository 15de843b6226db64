"""Summarize follow-up by person, for the designs and estimators that do not use risk sets."""

from dataclasses import replace

import numpy as np

from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Floats, Integers, boundaries, run_starts


class PersonFollowUp:
    """Find each person's first and last spell.

    Attributes:
        order: The spells, sorted by person and then by time.
        first: Each person's first spell, in order of id.
        last: Each person's last spell, in order of id.
        is_case: Whether each person's last spell ends in the outcome.
    """

    def __init__(self, spells: Spells) -> None:
        self._spells, starts = spells, run_starts(spells.person)
        self.order = np.arange(len(starts)) if starts.all() else np.lexsort((spells.stop, spells.start, spells.person))
        edges = boundaries(starts)
        self.first, self.last = self.order[edges[:-1]], self.order[edges[1:] - 1]
        self.is_case = spells.is_case[self.last]

    def position_of(self, people: Integers) -> Integers:
        """Return the positions of these people in `first` and `last`, or -1 for a person who has no spell."""
        present = self._spells.person[self.first]
        positions = np.searchsorted(present, people).clip(max=len(present) - 1)
        return np.where(present[positions] == people, positions, -1)

    def at_entry(self) -> Spells:
        """Return each person's first spell, marked as a case if the person ever becomes one."""
        return replace(self._spells.take(self.first), is_case=self.is_case)

    def lengths(self) -> Floats:
        """Return each person's total time at risk."""
        return np.add.reduceat(self._spells.length[self.order], np.flatnonzero(run_starts(self._spells.person)))
