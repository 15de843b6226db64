"""Implement measure = "last"."""

import numpy as np

from nestedcc.cohort.dated import Records
from nestedcc.cohort.times import Scale, rounded
from nestedcc.core.arrays import Floats, Integers, run_starts
from nestedcc.exposures.history import History, running_maximum
from nestedcc.exposures.measures.total import DIGITS, running_totals
from nestedcc.exposures.splitting import Changes


class LastValue(History):
    """The value is that of the latest record that counts, or the mean if there are several on that date.

    Text is numbered in the order of its Unicode code points, and the last is taken in place of the mean.
    """

    without_record = np.nan

    def changes(self) -> list[Changes]:
        return [(self._person, self._on), *([] if self._exposure.window is None else [self._episodes(self._off)])]

    def _prepare(self, records: Records, time: Floats, scale: Scale) -> None:
        """Compute the mean of each person's values on each date."""
        day_edges = np.append(np.flatnonzero(run_starts(self._person, self._on)), len(time))
        sizes = np.diff(day_edges)
        if records.labels is None:
            means = running_totals(day_edges, records.numbers)[day_edges[1:] - 1].sum(axis=1) / sizes
            means[sizes > 1] = rounded(means[sizes > 1], digits=DIGITS)
        else:
            means = running_maximum(day_edges, records.numbers)[day_edges[1:] - 1]
        self._means = np.repeat(means, sizes)

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Floats:
        return np.where(self._start(person, time) < stop, self._means[stop - 1], np.nan)
