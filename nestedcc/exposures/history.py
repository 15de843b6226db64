"""An exposure as a function of each person's time.

A record dated d counts at time t if d + lag < t <= d + window. Both limits increase with d, so the records that count
are a consecutive run of the person's records, and any value can be computed from the two ends of that run. No record
after the run is ever read, so future information cannot affect a value.

All times here include the lag, so they are compared with the index date itself.
"""

from abc import ABC, abstractmethod
from pkgutil import resolve_name
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from nestedcc.cohort.dated import Records
from nestedcc.cohort.matching import ranks_of
from nestedcc.cohort.times import DECIMALS_OF_DAYS, Scale
from nestedcc.core.arrays import Flags, Floats, Integers, run_starts, stable_order
from nestedcc.core.compiled import kernel
from nestedcc.core.searching import run_edges, search
from nestedcc.core.threads import chunks, in_parallel
from nestedcc.exposures.splitting import Changes, Steps, union
from nestedcc.study.durations import in_units, unit_length
from nestedcc.study.exposure_keys import Exposure, measure_of

_ROWS_AT_ONCE = 250_000


class History(ABC):
    """A history holds one exposure's records, sorted by person and date. Each measure is a subclass.

    A subclass defines `_values`, in which the records that count are those from `_start(person, time)` up to `stop`.
    It may also define `_prepare`, `levels`, `without_record` (the value if there is no record at all) and, if its
    value changes at other times than when a record starts or stops counting, `changes`. A continuous
    measure must only rise or only fall between its `changes`.

    Args:
        name: The exposure's name.
        exposure: The exposure's keys in the study file.
        records: The records that the exposure selects.
        scale: The time scale. If it has origins, such as dates of birth, there is one for each person.
        people: The number of people in the cohort.
    """

    without_record: Any = np.int32(0)

    def __init__(self, name: str, exposure: Exposure, records: Records, scale: Scale, people: int) -> None:
        records.check_units(scale.dated)
        self._name, self._exposure, self._dated = name, exposure, scale.dated
        self._unit = unit_length(exposure.unit, dated=scale.dated, key=f"exposures.{name}.unit")
        if len(records.person):
            keys = [records.time]
            if exposure.overlap == "carry" and records.value is not None:
                # Supplies of one date are used in turn, and their order must not depend on that of the rows.
                keys += [self._days(records), records.value]
            records = records.take(stable_order(records.person, *map(ranks_of, keys)))
        self._person, self._edges = records.person, run_edges(records.person, people)
        self._has_record = np.zeros(people, np.bool_)
        self._has_record[records.person] = True
        time, scale = records.time.astype(np.float64), scale.of(records.person)
        # Each record counts after its time in `_on`, and up to its time in `_off`.
        self._on, self._off = scale.place_after(time, self._duration("lag")), np.full(len(time), np.inf)
        if exposure.window is not None:
            self._off = scale.place_after(time, self._duration("window"))
        self._prepare(records, time, scale)

    @staticmethod
    def levels(exposure: Exposure) -> list[str]:
        """List the levels of a categorical measure, with the reference first. A numeric measure has none."""
        return []

    @property
    def has_records(self) -> bool:
        return bool(len(self._on))

    def at(self, person: Integers, time: Floats) -> NDArray[Any]:
        """Return the value, or the number of the level, for each of these people at the corresponding time."""

        def values_of(part: slice) -> NDArray[Any]:
            # Most exposures are rare, so most people have no record to search.
            rows = np.flatnonzero(self._has_record.take(person[part]))
            if not len(rows):
                return np.full(len(time[part]), self.without_record)
            people, times = person[part].take(rows), time[part].take(rows)
            found = self._values(people, times, search(self._on, self._edges, people, times, before=True))
            values = np.full(len(time[part]), self.without_record, found.dtype)
            values[rows] = found
            return values

        return np.concatenate(in_parallel(values_of, chunks(len(time), _ROWS_AT_ONCE) or [slice(0)]))

    def steps(self) -> Steps:
        """Compute the value after each of the `changes`."""
        person, times = changes = union(self.changes() if self.has_records else [])
        return Steps(changes, self.at(person, np.nextafter(times, np.inf)), self.without_record)

    def changes(self) -> list[Changes]:
        """List the times at which the value may change. Between two of them, it equals the value at the later one."""
        return [(self._person, self._on), *[(self._person, self._off)] * (self._exposure.window is not None)]

    def _prepare(self, records: Records, time: Floats, scale: Scale) -> None:  # noqa: B027 (optional for a measure)
        """Compute whatever the measure needs from the sorted records and their calendar times."""

    @abstractmethod
    def _values(self, person: Integers, time: Floats, stop: Integers) -> Floats | Integers:
        """Compute the value, or the number of the level, from the records before position `stop`."""

    def _start(self, person: Integers, time: Floats) -> Integers:
        """Find the position of each person's first record that is still in the window."""
        if self._exposure.window is None:
            return self._edges[person]
        return search(self._off, self._edges, person, time, before=True)

    def _episodes(self, until: Floats) -> Changes:
        """List the start and the end of each continuous period that the records cover.

        Each record covers the time from when it starts to count up to its entry in `until`.
        """
        first, last = episodes(run_starts(self._person), self._on, until)
        return np.repeat(self._person[first], 2), np.column_stack([self._on[first], until[last]]).ravel()

    def _days(self, records: Records) -> Floats:
        """Return how long each record lasts."""
        default = np.full(len(records.person), self._duration("default_days"))
        return default if records.days is None else np.where(np.isnan(records.days), default, records.days)

    def _supply(self, records: Records, time: Floats) -> tuple[Floats, Floats]:
        """Return how long after its record each supply starts, and how long after its record it ends."""
        days, delay = self._days(records), np.zeros(len(time))
        if self._exposure.overlap == "carry":
            _delay_supplies(self._edges, time, days, delay)
            if self._dated:
                # Three supplies of a third of 200 days must end on day 200. Numeric times are rounded anyway.
                return np.round(delay, DECIMALS_OF_DAYS), np.round(delay + days, DECIMALS_OF_DAYS)
        return delay, delay + days

    def _duration(self, key: str) -> float:
        """Return one of the exposure's durations in the study's unit of time, or 0 if it is not set."""
        return in_units(getattr(self._exposure, key) or 0, dated=self._dated, key=f"exposures.{self._name}.{key}")


def episodes(is_first: Flags, start: Floats, until: Floats) -> tuple[Flags, Flags]:
    """Flag the first and the last record of each unbroken period.

    `is_first` marks the first record of each person or group, and is changed in place. Within each of those, `until`
    must never decrease.
    """
    is_first[1:] |= start[1:] > until[:-1]
    return is_first, np.roll(is_first, -1)


def running_maximum(edges: Integers, values: Floats) -> Floats:
    """Compute the running maximum within each run."""
    _running_maximum(edges, highest := values.copy())
    return highest


@kernel
def _running_maximum(edges: Integers, values: Floats) -> None:
    for run in range(len(edges) - 1):
        for i in range(edges[run] + 1, edges[run + 1]):
            values[i] = max(values[i], values[i - 1])


@kernel
def _delay_supplies(edges: Integers, time: Floats, days: Floats, delay: Floats) -> None:
    """Compute how long each supply waits for the previous one to run out."""
    for run in range(len(edges) - 1):
        end = -np.inf
        for i in range(edges[run], edges[run + 1]):
            start = max(time[i], end)
            delay[i], end = start - time[i], start + days[i]


def history_class(exposure: Exposure) -> type[History]:
    """Import the subclass that computes this exposure's measure."""
    return cast(type[History], resolve_name(measure_of(exposure).history))
