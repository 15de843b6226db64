"""Implement measure = "status"."""

import numpy as np

from nestedcc.cohort.dated import Records
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Floats, Integers
from nestedcc.exposures.history import History, running_maximum
from nestedcc.exposures.splitting import Changes
from nestedcc.study.exposure_keys import Exposure


class Status(History):
    """The value is the person's category of use at that time: never, past, recent or current."""

    @staticmethod
    def levels(exposure: Exposure) -> list[str]:
        return ["never", "past", *(["recent"] if exposure.recent is not None else []), "current"]

    def changes(self) -> list[Changes]:
        return [self._episodes(until) for until in self._until]

    def _prepare(self, records: Records, time: Floats, scale: Scale) -> None:
        """Compute when each level above "never" expires.

        For each such level, `_until` holds the time until which the records so far keep the person at that level or a
        higher one.
        """
        self._until = [self._off]
        covered = self._supply(records, time)[1] + (self._duration("grace") + self._duration("lag"))
        for end in [covered] if self._exposure.recent is None else [covered + self._duration("recent"), covered]:
            self._until.append(running_maximum(self._edges, np.minimum(scale.place_after(time, end), self._off)))

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Integers:
        has_record = stop > self._edges[person]
        return np.asarray(np.sum([has_record & (time <= until[stop - 1]) for until in self._until], 0, np.int32))
