"""Implement measure = "sum"."""

import numpy as np

from nestedcc.cohort.dated import Records
from nestedcc.cohort.times import Scale, rounded
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import kernel
from nestedcc.exposures.history import History

# In floating point, 0.1 + 0.7 is less than 0.8. Unrounded, it would neither match 0.8 nor reach a cut point there.
DIGITS = 14


class Total(History):
    """The value is the sum of the values of the records that count at that time."""

    without_record = 0.0

    def _prepare(self, records: Records, time: Floats, scale: Scale) -> None:
        self._totals = running_totals(self._edges, records.numbers)

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Floats:
        total = total_between(self._totals, self._edges[person], self._start(person, time), stop)
        return rounded(total, digits=DIGITS)


def total_between(totals: Floats, first: Integers, start: Integers, stop: Integers) -> Floats:
    """Sum the values from `start` up to `stop`, given the `running_totals` of a run that begins at `first`."""
    before = np.where((start > first)[:, None], totals.take(start - 1, axis=0, mode="clip"), 0.0)
    return np.where(start < stop, _difference(totals.take(stop - 1, axis=0, mode="clip"), before), 0.0)


def running_totals(edges: Integers, values: Floats) -> Floats:
    """Compute running totals within each run, as two columns: the floating-point sum and its rounding error.

    This compensated summation doubles the precision. The sum over a window then depends neither on the records before
    the window nor on their order.
    """
    totals = np.empty((len(values), 2))
    _running_totals(edges, values, totals)
    return totals


@kernel
def _running_totals(edges: Integers, values: Floats, totals: Floats) -> None:
    for run in range(len(edges) - 1):
        total = error = 0.0
        for i in range(edges[run], edges[run + 1]):
            new_total = total + values[i]
            added = new_total - total
            error += (total - (new_total - added)) + (values[i] - added)
            totals[i, 0], totals[i, 1], total = new_total, error, new_total


def _difference(later: Floats, earlier: Floats) -> Floats:
    """Subtract one compensated total from another, and return the result as a single number."""
    difference = later[:, 0] - earlier[:, 0]
    added = difference - later[:, 0]
    error = (later[:, 0] - (difference - added)) - (earlier[:, 0] + added)
    return np.asarray(difference + (error + (later[:, 1] - earlier[:, 1])))
