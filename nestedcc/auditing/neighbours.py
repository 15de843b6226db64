"""With calipers, each risk set on its own: its case is compared with every spell that is near it in one of them."""

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.traits import LEAVING_SOON, REUSE, TOP, Numbering, Trait, Traits
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import kernel
from nestedcc.core.threads import chunks, in_parallel, thread_count

_ROW_BITS, _CELLS = 18, 1 << 16


class Neighbours:
    def __init__(self, cohort: AuditedCohort, sets: pl.DataFrame) -> None:
        self._spells, self._strata = cohort.spells, Numbering(sets["stratum"])
        self._names = [f"caliper{k}" for k in range(len(cohort.calipers))]
        self._stratum, self._time = self._strata.of(sets["stratum"]), sets["time"].to_numpy()
        self._centre, widths = sets.select(self._names).to_numpy(order="c"), np.array(cohort.widths, np.float64)
        reach = widths + 1e-12 * (np.abs(self._centre) + widths)
        self._lower, self._upper = self._centre - reach, self._centre + reach
        # The caliper that cuts the cases most finely leaves the least to compare.
        least, most = self._lower.min(axis=0), self._upper.max(axis=0)
        spread = np.maximum(most - least, 1e-280)
        self._leading = k = int(np.argmin(widths / spread))
        self._zero, self._cells_a_unit = least[k], (_CELLS - 3) / spread[k]
        self._ends = [self._keys(self._stratum, end[:, k]) for end in (self._lower, self._upper)]

    def pairs(self) -> Floats:
        """For each turn, about how many spells it must be compared with."""
        every = (len(self._spells) >> _ROW_BITS) + 1
        keys = np.sort(self._keys_of(self._spells.select("stratum", *self._names).gather_every(every)))
        return every * (np.searchsorted(keys, self._ends[1], "right") - np.searchsorted(keys, self._ends[0]) + 0.5)

    def totals(
        self, turns: Integers, traits: Traits, first_turn: Integers, cases_are_eligible: bool
    ) -> tuple[Floats, dict[Trait, Floats], dict[Trait, Floats]]:
        """For these turns: how many are at risk, and each trait's total and sum of squares over them."""
        steps, named = np.zeros(len(self._names)), [*traits.of_spells, LEAVING_SOON, REUSE]
        places = dict(zip(named, range(len(named)), strict=True))
        for trait, (k, step) in traits.closeness.items():
            places[trait], steps[k] = len(named) + k, step
        sets = (self._time[turns], self._centre[turns], self._lower[turns], self._upper[turns])
        low, high = self._ends[0][turns] << _ROW_BITS, (self._ends[1][turns] + 1) << _ROW_BITS

        def sums_of(share: slice) -> Floats:
            sums = np.zeros((len(turns), 2, len(named) + len(steps) + 1))
            for start in range(share.start, share.stop, 1 << _ROW_BITS):
                rows = slice(start, min(start + (1 << _ROW_BITS), share.stop))
                own = self._spells[rows].to_dict()
                keys = np.sort((self._keys_of(self._spells[rows]) << _ROW_BITS) + np.arange(rows.stop - start))
                order = keys & ((1 << _ROW_BITS) - 1)
                # At risk at t, if after < t <= until.
                after, until = own["start"].to_numpy(writable=True), own["stop"].to_numpy(writable=True)
                np.nextafter(after, -np.inf, out=after, where=own["on_entry"].to_numpy())
                np.nextafter(until, -np.inf, out=until, where=own["is_case"].to_numpy() & (not cases_are_eligible))
                columns = [
                    *(values[rows] for values in traits.of_spells.values()),
                    own["until"].to_numpy() - traits.soon,
                    first_turn.take(own["person"].to_numpy()),
                    *(own[name].to_numpy() for name in self._names),
                ]
                values = np.ascontiguousarray(np.array(columns, np.float64).T.take(order, axis=0))
                begin, end = np.searchsorted(keys, low), np.searchsorted(keys, high)
                _compare(after.take(order), until.take(order), values, begin, end, turns, *sets, steps, sums)
            return sums

        shares = chunks(len(self._spells), max(len(self._spells) // thread_count() + 1, 1 << _ROW_BITS))
        totals, squares = np.sum(in_parallel(sums_of, shares), axis=0).transpose(1, 2, 0)
        return totals[-1], {own: totals[k] for own, k in places.items()}, {own: squares[k] for own, k in places.items()}

    def _keys_of(self, spells: pl.DataFrame) -> Integers:
        return self._keys(self._strata.of(spells["stratum"]), spells[self._names[self._leading]].to_numpy())

    def _keys(self, stratum: Integers, values: Floats) -> Integers:
        """They never fall as the value rises."""
        with np.errstate(over="ignore"):
            cells: Floats = (values - self._zero) * self._cells_a_unit + 1
        return stratum * _CELLS + cells.clip(0, _CELLS - 1).astype(np.int64)


@kernel
def _compare(
    after: Floats,
    until: Floats,
    values: Floats,
    low: Integers,
    high: Integers,
    turn: Integers,
    time: Floats,
    centre: Floats,
    lower: Floats,
    upper: Floats,
    steps: Floats,
    sums: Floats,
) -> None:
    """A row of `values` has the fixed traits, when leaving is soon, the first turn served, and the calipers."""
    first = values.shape[1] - len(steps)
    for s in range(len(turn)):
        for i in range(np.uint64(low[s]), np.uint64(high[s])):
            if not ((after[i] < time[s]) & (time[s] <= until[i])):
                continue
            is_within = True
            for k in range(len(steps)):
                is_within &= (lower[s, k] <= values[i, first + k]) & (values[i, first + k] <= upper[s, k])
            if is_within:
                sums[s, 0, values.shape[1]] += 1
                for j in range(values.shape[1]):
                    value = values[i, j]
                    if j >= first:
                        value = TOP - np.floor(min(abs(value - centre[s, j - first]) * steps[j - first], TOP))
                    elif j >= first - 2:
                        value = 1.0 * (value < (time[s] if j == first - 2 else turn[s]))
                    sums[s, 0, j] += value
                    sums[s, 1, j] += value * value
