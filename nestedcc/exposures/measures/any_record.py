"""Implement measure = "any"."""

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.exposures.history import History
from nestedcc.exposures.splitting import Changes


class AnyRecord(History):
    """The value is 1 if any record counts at that time, and otherwise 0."""

    without_record = np.int8(0)

    def changes(self) -> list[Changes]:
        return [self._episodes(self._off)]

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Integers:
        return np.asarray((stop > self._edges[person]) & (time <= self._off[stop - 1]), np.int8)
