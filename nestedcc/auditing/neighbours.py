"""Recount risk sets with calipers, by comparing each case with the spells near it in one caliper."""

import numpy as np
import polars as pl

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.auditing.traits import REUSE, TOP, Numbering, Totals, Traits
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import kernel
from nestedcc.core.threads import chunks, in_parallel, thread_count

_ROW_BITS, _CELLS = 18, 1 << 16


class Neighbours:
    """Neighbours finds the spells that may be within each set's calipers.

    Each spell gets a sort key from its stratum and its value in one caliper. A set is then compared only with the
    spells in a range of these keys.
    """

    def __init__(self, cohort: AuditedCohort, sets: pl.DataFrame) -> None:
        self._spells, self._strata = cohort.spells, Numbering(sets["stratum"])
        self._names = [f"caliper{k}" for k in range(len(cohort.calipers))]
        self._stratum, self._time = self._strata.of(sets["stratum"]), sets["time"].to_numpy()
        self._centre, widths = sets.select(self._names).to_numpy(order="c"), np.array(cohort.widths, np.float64)
        reach = widths + 1e-12 * (np.abs(self._centre) + widths)
        self._lower, self._upper = self._centre - reach, self._centre + reach
        # Sort by the caliper that is narrowest for the range of the cases' values. It leaves the fewest comparisons.
        low, high = self._lower.min(axis=0), self._upper.max(axis=0)
        spread = np.maximum(high - low, 1e-280)
        self._sort_caliper = k = int(np.argmin(widths / spread))
        self._zero, self._cells_per_unit = low[k], (_CELLS - 3) / spread[k]
        self._ends = [self._keys(self._stratum, end[:, k]) for end in (self._lower, self._upper)]

    def pairs(self) -> Floats:
        """Estimate the number of spells with which each set must be compared."""
        every = (len(self._spells) >> _ROW_BITS) + 1
        keys = np.sort(self._keys_of(self._spells.select("stratum", *self._names).gather_every(every)))
        return every * (np.searchsorted(keys, self._ends[1], "right") - np.searchsorted(keys, self._ends[0]) + 0.5)

    def totals(self, set_rows: Integers, traits: Traits, first_use: Integers, cases_are_eligible: bool) -> Totals:
        """Count the people at risk in these sets, and compute each trait's total and sum of squares over them.

        `first_use` has, for each person, the `set_row` of the first set in which the person is a control.
        """
        steps, named = np.zeros(len(self._names)), [*traits.of_spells, *traits.after, REUSE]
        index_of = dict(zip(named, range(len(named)), strict=True))
        for trait, (k, step) in traits.closeness.items():
            index_of[trait], steps[k] = len(named) + k, step
        sets = (self._time[set_rows], self._centre[set_rows], self._lower[set_rows], self._upper[set_rows])
        low, high = self._ends[0][set_rows] << _ROW_BITS, (self._ends[1][set_rows] + 1) << _ROW_BITS

        def sums_of(chunk: slice) -> Floats:
            sums = np.zeros((len(set_rows), 2, len(named) + len(steps) + 1))
            for start in range(chunk.start, chunk.stop, 1 << _ROW_BITS):
                rows = slice(start, min(start + (1 << _ROW_BITS), chunk.stop))
                spells = self._spells[rows].to_dict()
                keys = np.sort((self._keys_of(self._spells[rows]) << _ROW_BITS) + np.arange(rows.stop - start))
                order = keys & ((1 << _ROW_BITS) - 1)
                # A spell is at risk at time t if after < t <= until.
                after, until = spells["start"].to_numpy(writable=True), spells["stop"].to_numpy(writable=True)
                np.nextafter(after, -np.inf, out=after, where=spells["on_entry"].to_numpy())
                np.nextafter(until, -np.inf, out=until, where=spells["is_case"].to_numpy() & (not cases_are_eligible))
                columns = [
                    *(values[rows] for values in traits.of_spells.values()),
                    *(times[rows] for times in traits.after.values()),
                    first_use.take(spells["person"].to_numpy()),
                    *(spells[name].to_numpy() for name in self._names),
                ]
                values = np.empty((len(columns), len(order)))
                for k, column in enumerate(columns):
                    values[k] = column.take(order)
                begin, end = np.searchsorted(keys, low), np.searchsorted(keys, high)
                _compare(
                    after.take(order),
                    until.take(order),
                    values,
                    len(traits.of_spells),
                    begin,
                    end,
                    set_rows,
                    *sets,
                    steps,
                    sums,
                )
            return sums

        per_thread = chunks(len(self._spells), max(len(self._spells) // thread_count() + 1, 1 << _ROW_BITS))
        totals, squares = np.sum(in_parallel(sums_of, per_thread), axis=0).transpose(1, 2, 0)
        totals_of, squares_of = ({trait: sums[k] for trait, k in index_of.items()} for sums in (totals, squares))
        return totals[-1], totals_of, squares_of

    def _keys_of(self, spells: pl.DataFrame) -> Integers:
        return self._keys(self._strata.of(spells["stratum"]), spells[self._names[self._sort_caliper]].to_numpy())

    def _keys(self, stratum: Integers, values: Floats) -> Integers:
        """Return the sort keys for these strata and values. In a stratum, the key never falls as the value rises."""
        with np.errstate(over="ignore"):
            cells: Floats = (values - self._zero) * self._cells_per_unit + 1
        return stratum * _CELLS + cells.clip(0, _CELLS - 1).astype(np.int64)


@kernel
def _compare(
    after: Floats,
    until: Floats,
    values: Floats,
    fixed: int,
    low: Integers,
    high: Integers,
    set_row: Integers,
    time: Floats,
    centre: Floats,
    lower: Floats,
    upper: Floats,
    steps: Floats,
    sums: Floats,
) -> None:
    """Add to each set's `sums` the traits of the spells that are at risk and within all of its calipers.

    A column of `values` describes one spell. It has the `fixed` traits, the times after which it has the traits that
    change, the `set_row` of the person's first use as a control, and the caliper values.
    """
    first = len(values) - len(steps)
    for s in range(len(set_row)):
        for i in range(np.uint64(low[s]), np.uint64(high[s])):
            is_within = (after[i] < time[s]) & (time[s] <= until[i])
            for k in range(len(steps)):
                is_within &= (lower[s, k] <= values[first + k, i]) & (values[first + k, i] <= upper[s, k])
            if is_within:
                sums[s, 0, len(values)] += 1
                for j in range(len(values)):
                    value = values[j, i]
                    if j >= first:
                        value = TOP - np.floor(min(abs(value - centre[s, j - first]) * steps[j - first], TOP))
                    elif j >= fixed:
                        value = 1.0 * (value < (set_row[s] if j == first - 1 else time[s]))
                    sums[s, 0, j] += value
                    sums[s, 1, j] += value * value
