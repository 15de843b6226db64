"""Implement the measures "distinct" and "score", which depend on which groups of records are in the window."""

from abc import abstractmethod

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Records
from nestedcc.cohort.matching import ranks_of
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Floats, Integers, run_starts, stable_order
from nestedcc.core.searching import run_edges
from nestedcc.exposures.history import History, episodes
from nestedcc.exposures.splitting import Changes

# Rounding makes weights of 0.1, 0.2 and -0.3 add up to 0.
_DECIMALS = 12


class _Groups(History):
    """A history in which the times at which a group enters or leaves the window take the place of the records."""

    def changes(self) -> list[Changes]:
        return [(self._person, self._on)]

    def _prepare(self, records: Records, time: Floats, scale: Scale) -> None:
        if records.labels is None or not len(time):
            return
        order = stable_order(self._person, group := records.numbers.astype(np.int32))
        person, group, on, off = self._person[order], group[order], self._on[order], self._off[order]
        first, last = episodes(run_starts(person, group), on, off)
        person, group, times = np.tile(person[first], 2), np.tile(group[first], 2), np.append(on[first], off[last])
        # Every group leaves again, if only at infinity, so running sums return to zero after each person.
        order = stable_order(person, ranks_of(times))
        change = np.where(order < len(order) // 2, 1, -1).astype(np.int8)
        self._person, self._on = person[order], times[order]
        self._edges = run_edges(self._person, len(self._edges) - 1)
        self._after = self._values_after(group[order], change, records.labels)

    @abstractmethod
    def _values_after(self, group: Integers, change: Integers, labels: pl.DataFrame) -> Floats | Integers:
        """Compute the value after each change, which is 1 if the group enters the window and -1 if it leaves."""

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Floats | Integers:
        return np.asarray(np.where(stop > self._edges[person], self._after[stop - 1], self.without_record))


class DistinctCount(_Groups):
    """The value is the number of different codes or values among the records that count."""

    def _values_after(self, group: Integers, change: Integers, labels: pl.DataFrame) -> Integers:
        return np.cumsum(change, dtype=np.int32)


class Score(_Groups):
    """The value is the total weight of the groups that have a record, without those that another of them replaces."""

    without_record = 0.0

    def _values_after(self, group: Integers, change: Integers, labels: pl.DataFrame) -> Floats:
        def is_present(numbers: Integers) -> Integers:
            return np.cumsum(change * np.isin(group, numbers), dtype=np.int32).clip(max=1)

        score = np.zeros(len(group))
        for k, (label, weight) in enumerate(labels.select("label", "weight").rows()):
            replacing = np.flatnonzero(labels["replaces"].list.contains(label).to_numpy())
            score += weight * (is_present(np.array([k])) > (is_present(replacing) if len(replacing) else 0))
        return np.round(score, _DECIMALS) + 0.0
