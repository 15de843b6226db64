"""Implement measure = "since_first" and measure = "since_last"."""

import numpy as np

from nestedcc.cohort.times import elapsed
from nestedcc.core.arrays import Floats, Integers
from nestedcc.exposures.history import History


class SinceFirst(History):
    """The value is the time since the earliest record that counts."""

    without_record = np.nan

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Floats:
        start = self._start(person, time)
        since = self._on.take(self._record(start, stop), mode="clip")
        return np.where(start < stop, elapsed(since, time, self._dated) / self._unit, np.nan)

    def _record(self, start: Integers, stop: Integers) -> Integers:
        """Choose one of the records from `start` up to `stop`."""
        return start


class SinceLast(SinceFirst):
    """The value is the time since the latest record that counts."""

    def _record(self, start: Integers, stop: Integers) -> Integers:
        return stop - 1
