"""List the event times at which each person is in a risk set, for values that must be computed at each of them."""

from dataclasses import replace
from functools import partial

import numpy as np

from nestedcc.cohort.risk_sets import windows_of
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Floats, Integers, run_starts, stable_order
from nestedcc.core.compiled import kernel


class EventTimes:
    """The pairs of a spell and an event time at which it is at risk, apart from those at the spell's own stop."""

    def __init__(self, spells: Spells, cases: Spells) -> None:
        order = np.lexsort((cases.stratum, cases.stop))
        if not cases.calipers:
            order = order[run_starts(cases.stop[order], cases.stratum[order])]
        cases = cases.take(order)
        # The cases are appended only for their matching values.
        both = spells.with_cases(replace(cases, start=np.full(len(order), np.inf)))
        strata = int(both.stratum.max(initial=0)) + 1
        windows = windows_of(both, strata, np.flatnonzero(both.is_case), cases.stratum)
        after = np.where(both.on_entry, np.nextafter(both.start, -np.inf), both.start)
        self._person = both.person[windows.order].astype(np.int32)
        ordered = after[windows.order], both.stop[windows.order], windows.values
        self._pairs = partial(
            _pairs, *ordered, cases.stop.copy(), windows.low, windows.high, windows.lower, windows.upper
        )

    def count(self, limit: float) -> int:
        """Count the pairs. Counting stops once it is past the limit."""
        return self._pairs(float(limit), np.empty(0, np.int32), np.empty(0))

    def by_person(self) -> tuple[Integers, Floats]:
        """Return the person and the time of each pair, sorted by both."""
        spell, time = np.empty(count := self.count(np.inf), np.int32), np.empty(count)
        self._pairs(np.inf, spell, time)
        person = self._person[spell]
        order = stable_order(person) if count else spell
        return person[order], time[order]


@kernel
def _pairs(
    after: Floats,
    stop: Floats,
    values: Floats,
    times: Floats,
    low: Integers,
    high: Integers,
    lower: Floats,
    upper: Floats,
    limit: float,
    spell: Integers,
    time: Floats,
) -> int:
    """Count the pairs and, unless `spell` and `time` are empty, list them there."""
    count = 0
    for k in range(len(times)):
        for i in range(low[k], high[k]):
            is_pair = (after[i] < times[k]) & (times[k] < stop[i])
            for c in range(len(values)):
                is_pair &= (lower[c, k] <= values[c, i]) & (values[c, i] <= upper[c, k])
            if len(spell) and is_pair:
                spell[count], time[count] = i, times[k]
            count += is_pair
        if count > limit:
            break
    return count
