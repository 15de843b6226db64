"""measure = "sum": the sum of the values of the records that count."""

import numpy as np

from nestedcc.cohort.times import Scale, rounded
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import kernel
from nestedcc.exposures.history import History

# As doubles, 0.1 + 0.7 falls short of 0.8, and would neither match it nor reach a cut there.
DIGITS = 14


class Total(History):
    without_record = 0.0

    def _prepare(self, value: Floats, time: Floats, scale: Scale) -> None:
        self._totals = running_totals(self._edges, value)

    def _values(self, person: Integers, time: Floats, stop: Integers) -> Floats:
        start = self._start(person, time)
        before = np.where((start > self._edges[person])[:, None], self._totals[start - 1], 0.0)
        return rounded(np.where(start < stop, _difference(self._totals[stop - 1], before), 0.0), digits=DIGITS)


def running_totals(edges: Integers, values: Floats) -> Floats:
    """Running totals within each run, as a double and what its rounding lost.

    With twice the digits, a window's sum does not depend on the records before it, nor on their order.
    """
    totals = np.empty((len(values), 2))
    _running_totals(edges, values, totals)
    return totals


@kernel
def _running_totals(edges: Integers, values: Floats, totals: Floats) -> None:
    for run in range(len(edges) - 1):
        total = lost = 0.0
        for i in range(edges[run], edges[run + 1]):
            near = total + values[i]
            taken = near - total
            lost += (total - (near - taken)) + (values[i] - taken)
            totals[i, 0], totals[i, 1], total = near, lost, near


def _difference(later: Floats, earlier: Floats) -> Floats:
    near = later[:, 0] - earlier[:, 0]
    taken = near - later[:, 0]
    lost = (later[:, 0] - (near - taken)) - (earlier[:, 0] + taken)
    return np.asarray(near + (lost + (later[:, 1] - earlier[:, 1])))
