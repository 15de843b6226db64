"""Implement the measures "duration", "episode" and "since_stop", which merge the records into episodes of use."""

import numpy as np

from nestedcc.cohort.dated import Records
from nestedcc.cohort.times import Scale, elapsed, rounded
from nestedcc.core.arrays import Floats, Integers, run_starts
from nestedcc.core.searching import run_edges, search
from nestedcc.exposures.history import History, episodes, running_maximum
from nestedcc.exposures.measures.total import DIGITS, running_totals, total_between
from nestedcc.exposures.splitting import Changes


class _Episodes(History):
    """A history in which each unbroken period of covered time takes the place of its records.

    `_on` is the start of an episode plus the lag, and `_end` is its end plus the lag. `_off` is its start plus the
    window, and `_expiry` is its end plus the window.
    """

    without_record = 0.0

    def changes(self) -> list[Changes]:
        limits = [self._on, self._end, *([] if self._exposure.window is None else [self._off, self._expiry])]
        return [(self._person, times) for times in limits]

    def _prepare(self, records: Records, time: Floats, scale: Scale) -> None:
        covered, lag = self._supply(records, time)[1] + self._duration("grace"), self._duration("lag")
        window = np.inf if self._exposure.window is None else self._duration("window")
        end, expiry = (running_maximum(self._edges, scale.place_after(time, covered + by)) for by in (lag, window))
        first, last = episodes(run_starts(self._person), self._on, end)
        self._person, self._on, self._off = self._person[first], self._on[first], self._off[first]
        self._end, self._expiry, self._span = end[last], expiry[last], window - lag
        self._edges = run_edges(self._person, len(self._edges) - 1)

    def _length_inside(self, episode: Integers, time: Floats) -> Floats:
        """Compute how much of each episode lies inside the window at this time."""
        on, end, expiry = (times.take(episode, mode="clip") for times in (self._on, self._end, self._expiry))
        length = elapsed(on, np.minimum(time, end), self._dated)
        if self._exposure.window is None:
            return length
        return np.minimum(np.minimum(length, self._span), elapsed(time, expiry, self._dated))


class Duration(_Episodes):
    """The value is the length of the covered time in the window."""

    def _prepare(self, records: Records, time: Floats, scale: Scale) -> None:
        super()._prepare(records, time, scale)
        self._totals = running_totals(self._edges, elapsed(self._on, self._end, self._dated))

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Floats:
        # Only the first and the last episode in the window can lie partly outside it.
        first = search(self._expiry, self._edges, person, time, before=True)
        length = total_between(self._totals, self._edges[person], first + 1, stop - 1)
        length += np.where(first < stop, self._length_inside(first, time), 0.0)
        length += np.where(first < stop - 1, self._length_inside(stop - 1, time), 0.0)
        return rounded(length, digits=DIGITS) / self._unit


class Episode(_Episodes):
    """The value is the length so far of the episode that reaches this time, or 0 if there is none."""

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Floats:
        is_covered = (stop > self._edges[person]) & (time <= self._end[stop - 1])
        return np.where(is_covered, self._length_inside(stop - 1, time) / self._unit, 0.0)


class SinceStop(_Episodes):
    """The value is the time since the latest episode ended, or 0 during an episode."""

    without_record = np.nan

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Floats:
        counts = (stop > self._edges[person]) & (time <= self._expiry[stop - 1])
        return np.where(counts, elapsed(np.minimum(self._end[stop - 1], time), time, self._dated) / self._unit, np.nan)
