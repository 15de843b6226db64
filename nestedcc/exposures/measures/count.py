"""Implement measure = "count"."""

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.exposures.history import History


class RecordCount(History):
    """The value is the number of records that count at that time."""

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Integers:
        return (stop - self._start(person, time)).astype(np.int32)
