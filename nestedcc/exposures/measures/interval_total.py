"""Implement measure = "sum" for records that have a length."""

import numpy as np

from nestedcc.cohort.dated import Records
from nestedcc.cohort.times import Scale, rounded
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import kernel
from nestedcc.core.searching import search
from nestedcc.exposures.history import History, running_maximum
from nestedcc.exposures.measures.total import running_totals, total_between
from nestedcc.exposures.splitting import Changes, in_order


class IntervalTotal(History):
    """The value is the sum of the records' values, each in proportion to the part of its period that is in the window.

    A period runs from `_on` to `_end`. Its start leaves the window after `_off`, and its end after `_expiry`.
    """

    without_record = 0.0

    def changes(self) -> list[Changes]:
        ends = [self._end, *([] if self._exposure.window is None else [self._expiry])]
        return [*super().changes(), *(in_order(self._person, times) for times in ends)]

    def _prepare(self, records: Records, time: Floats, scale: Scale) -> None:
        (delay, length), lag = self._supply(records, time), self._duration("lag")
        window = np.inf if self._exposure.window is None else self._duration("window")
        self._on, self._end = (scale.place_after(time, since + lag) for since in (delay, length))
        self._off, self._expiry = (scale.place_after(time, since + window) for since in (delay, length))
        self._latest_end, self._latest_expiry = (running_maximum(self._edges, t) for t in (self._end, self._expiry))
        self._value, self._span = records.numbers, window - lag
        self._totals = running_totals(self._edges, self._value)

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Floats:
        # The periods from `start` up to `unfinished` lie wholly inside the window. Few others can reach into it.
        start = np.minimum(self._start(person, time), stop).astype(np.int32)
        unfinished = search(self._latest_end, self._edges, person, time, before=False).clip(start, stop)
        total = total_between(self._totals, self._edges[person], start, unfinished)
        earliest = search(self._latest_expiry, self._edges, person, time, before=True)
        for low, high in ((earliest, start), (unfinished, stop)):
            _add_parts(low, high, time, self._on, self._end, self._expiry, self._value, self._span, total)
        # A proportion of a period is no more precise than the times.
        return rounded(total)


@kernel
def _add_parts(
    low: Integers,
    high: Integers,
    time: Floats,
    on: Floats,
    end: Floats,
    expiry: Floats,
    value: Floats,
    span: float,
    total: Floats,
) -> None:
    """Add to total[k] the part of each value from low[k] up to high[k] that is inside the window at time[k]."""
    for k in range(len(time)):
        for i in range(low[k], high[k]):
            if time[k] <= expiry[i]:
                inside = min(min(time[k], end[i]) - on[i], min(span, expiry[i] - time[k]))
                total[k] += value[i] * (inside / (end[i] - on[i])) if end[i] > on[i] else value[i]
