"""Each case's risk set as ranges of integers, for both the sampler and the cohort fit."""

from dataclasses import dataclass

import numpy as np

from nestedcc.cohort.matching import ranks_of
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Flags, Floats, Integers, bincount, offsets, run_starts, stable_order, take
from nestedcc.core.caching import cached
from nestedcc.core.searching import search, search_days


@dataclass(frozen=True)
class Windows:
    """Hold, for each case, the range (window) of sorted spells that can match it.

    `order` sorts the spells by stratum, then by the value of the first caliper, and then by id. Case k matches
    order[low[k]:high[k]] on stratum and on that caliper. It matches position i on the other calipers if lower[c, k] <=
    values[c, i] <= upper[c, k] for every c.
    """

    order: Integers
    low: Integers
    high: Integers
    values: Floats
    lower: Floats
    upper: Floats

    def among(self, spells: Flags, cases: Flags) -> "Windows":
        """Restrict the windows to the flagged spells and the flagged cases."""
        kept = take(spells, self.order)
        before = offsets(kept.view(np.int8))
        low, high = before[self.low[cases]], before[self.high[cases]]
        return Windows(self.order[kept], low, high, self.values[:, kept], self.lower[:, cases], self.upper[:, cases])


class RiskSets:
    """Record the event times at which each spell is at risk.

    Event times are ranked by stratum and then by time, so each rank belongs to one stratum. Spell i is at risk at the
    ranks first[i] <= rank < last[i]. `cases` lists the spells that end in the outcome, sorted by `rank` and then by id.
    """

    def __init__(self, spells: Spells) -> None:
        self.spells = spells
        cases = np.flatnonzero(spells.is_case)
        self.cases = cases[np.lexsort((spells.stop[cases], spells.stratum[cases]))]
        stratum, time = spells.stratum[self.cases], spells.stop[self.cases]
        new_rank = run_starts(stratum, time)
        self.rank = np.cumsum(new_rank) - 1
        self.strata = int(spells.stratum.max()) + 1
        bounds = offsets(np.bincount(stratum[new_rank], minlength=self.strata))
        find = search_days if spells.scale.dated else search
        self.first = find(time[new_rank], bounds, spells.stratum, spells.start, spells.on_entry)
        self.last = find(time[new_rank], bounds, spells.stratum, spells.stop, False)

    def sizes(self, among: Flags) -> Integers:
        """For each of `cases`, count the flagged spells that are at risk in its stratum, ignoring any calipers."""
        size = int(self.rank[-1]) + 2
        changes = np.bincount(self.first[among], None, size) - np.bincount(self.last[among], None, size)
        return np.asarray(np.cumsum(changes)[self.rank])

    @cached
    def windows(self) -> Windows:
        """Each case's window. The draw and the cohort fit both use them."""
        return windows_of(self.spells, self.strata, self.cases, self.spells.stratum[self.cases])


def windows_of(spells: Spells, strata: int, cases: Integers, stratum: Integers) -> Windows:
    """Compute a window for each of `cases`, within the corresponding entry of `stratum`."""
    bounds = offsets(bincount(spells.stratum, strata))
    if spells.calipers:
        caliper = spells.calipers[0]
        order = stable_order(spells.stratum, ranks_of(caliper.values))
        ordered = take(caliper.values, order)
        lower, upper = caliper.around(cases)
        low = search(ordered, bounds, stratum, lower, True)
        high = search(ordered, bounds, stratum, upper, False)
    else:
        order = stable_order(spells.stratum)
        low, high = bounds[stratum], bounds[stratum + 1]
    others = spells.calipers[1:]
    limits = np.array([caliper.around(cases) for caliper in others]).reshape(len(others), 2, len(cases))
    values = np.array([caliper.values[order] for caliper in others]).reshape(len(others), len(order))
    low, high = low.astype(np.int64), high.astype(np.int64)
    return Windows(order.astype(np.int32), low, high, values, lower=limits[:, 0].copy(), upper=limits[:, 1].copy())
