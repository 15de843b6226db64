"""An exposure as a step function of each person's time.

A record dated d counts at t when d + lag < t <= d + window. Both ends rise with d, so the records that count
are a run of the person's, and any value is found from the two ends of that run. Nothing at or after the run's
end is ever looked at, which is why the future cannot leak in.
"""

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Records
from nestedcc.cohort.matching import ranks_of
from nestedcc.cohort.times import Scale, rounded
from nestedcc.core.arrays import Floats, Integers, offsets, run_starts, stable_order
from nestedcc.core.compiled import kernel
from nestedcc.core.searching import search
from nestedcc.core.threads import chunks, in_parallel
from nestedcc.study.durations import in_units
from nestedcc.study.records import Exposure

# Changes of value: the person and the time of each, in order of both.
Changes = tuple[Integers, Floats]

_ROWS_AT_ONCE = 250_000
# As doubles, 0.1 + 0.7 falls short of 0.8, and would neither match it nor reach a cut there.
_DIGITS = 14


def levels_of(status: Exposure) -> list[str]:
    return ["never", "past", *(["recent"] if status.recent is not None else []), "current"]


class History:
    """`scale` has a zero for each of the `people`, if it has any."""

    def __init__(self, name: str, exposure: Exposure, records: Records, scale: Scale, people: int) -> None:
        records.check_units(scale.dated)
        self._name, self._exposure, self._dated = name, exposure, scale.dated
        if len(records.person):
            records = records.take(stable_order(records.person, ranks_of(records.time)))
        self._person, self._edges = records.person, offsets(np.bincount(records.person, minlength=people))
        time, scale = records.time.astype(np.float64), scale.of(records.person)
        lag = self._duration("lag")
        self._on = scale.place_after(time, lag)
        self._off = np.full(len(time), np.inf)
        if exposure.window is not None:
            self._off = scale.place_after(time, self._duration("window"))

        # For each level above the lowest: until when the records so far keep the person at it, or higher.
        self._reaches = [self._off]
        value = np.full(len(time), np.nan) if records.value is None else records.value
        if exposure.measure == "status":
            covered = np.where(np.isnan(value), self._duration("default_days"), value)
            covered += self._duration("grace") + lag
            for end in [covered + self._duration("recent"), covered] if exposure.recent is not None else [covered]:
                self._reaches.append(np.minimum(scale.place_after(time, end), self._off))
                _running_greatest(self._edges, self._reaches[-1])
        elif exposure.measure == "sum":
            self._totals = _totals(self._edges, value)
        elif exposure.measure == "last":
            days = np.append(np.flatnonzero(run_starts(self._person, self._on)), len(time))
            sizes = np.diff(days)
            means = _totals(days, value)[days[1:] - 1].sum(axis=1) / sizes
            means[sizes > 1] = rounded(means[sizes > 1], digits=_DIGITS)
            self._means = np.repeat(means, sizes)

    def at(self, person: Integers, time: Floats) -> pl.Series:
        """The value for each of these people, at their own time on the scale."""
        parts = in_parallel(lambda part: self._values(person[part], time[part]), chunks(len(time), _ROWS_AT_ONCE))
        values = pl.Series(self._name, np.concatenate(parts), nan_to_null=True)
        if self._exposure.measure != "status":
            return values
        levels = levels_of(self._exposure)
        return pl.Series(self._name, levels, pl.Enum(levels)).gather(values)

    def changes(self) -> list[Changes]:
        """Between two times of these lists, the value is the one at the later."""
        measure, switched_on = self._exposure.measure, (self._person, self._on)
        if measure in ("any", "status"):
            return [self._episodes(reach) for reach in self._reaches]
        if self._exposure.window is None:
            return [switched_on]
        return [switched_on, self._episodes(self._off) if measure == "last" else (self._person, self._off)]

    def _values(self, person: Integers, time: Floats) -> Floats | Integers:
        measure = self._exposure.measure
        if not len(self._on):
            return np.full(len(time), {"sum": 0.0, "last": np.nan}.get(measure, np.int32(0)))
        first, stop = self._edges[person], search(self._on, self._edges, person, time, before=True)
        latest = stop - 1
        if measure in ("any", "status"):
            reached = [(stop > first) & (time <= reach[latest]) for reach in self._reaches]
            return np.asarray(np.sum(reached, axis=0, dtype=np.int32))
        start = first if self._exposure.window is None else search(self._off, self._edges, person, time, before=True)
        if measure == "count":
            return (stop - start).astype(np.int32)
        if measure == "last":
            return np.where(start < stop, self._means[latest], np.nan)
        before = np.where((start > first)[:, None], self._totals[start - 1], 0.0)
        return rounded(np.where(start < stop, _difference(self._totals[latest], before), 0.0), digits=_DIGITS)

    def _episodes(self, reach: Floats) -> Changes:
        """The beginning and the end of each unbroken stretch. Years of refills are then two changes."""
        opens = run_starts(self._person)
        opens[1:] |= self._on[1:] > reach[:-1]
        ends = np.column_stack([self._on[opens], reach[np.roll(opens, -1)]])
        return np.repeat(self._person[opens], 2), ends.ravel()

    def _duration(self, key: str) -> float:
        return in_units(getattr(self._exposure, key) or 0, dated=self._dated, key=f"exposures.{self._name}.{key}")


def _totals(edges: Integers, values: Floats) -> Floats:
    """Running totals within each run, as a double and what its rounding lost.

    With twice the digits, a window's sum does not depend on the records before it, nor on their order.
    """
    totals = np.empty((len(values), 2))
    _running_totals(edges, values, totals)
    return totals


def _difference(later: Floats, earlier: Floats) -> Floats:
    near = later[:, 0] - earlier[:, 0]
    taken = near - later[:, 0]
    lost = (later[:, 0] - (near - taken)) - (earlier[:, 0] + taken)
    return np.asarray(near + (lost + (later[:, 1] - earlier[:, 1])))


@kernel
def _running_totals(edges: Integers, values: Floats, totals: Floats) -> None:
    for run in range(len(edges) - 1):
        total = lost = 0.0
        for i in range(edges[run], edges[run + 1]):
            near = total + values[i]
            taken = near - total
            lost += (total - (near - taken)) + (values[i] - taken)
            totals[i, 0], totals[i, 1], total = near, lost, near


@kernel
def _running_greatest(edges: Integers, values: Floats) -> None:
    for run in range(len(edges) - 1):
        for i in range(edges[run] + 1, edges[run + 1]):
            values[i] = max(values[i], values[i - 1])
