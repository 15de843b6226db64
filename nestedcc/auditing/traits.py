"""What a draw may lean on. Traits are small whole numbers, so that their sums are exact in any order.

Any trait that is fixed before the draw gives a valid test. How it is scaled decides only the power.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nestedcc.auditing.cohort import AuditedCohort
from nestedcc.core.arrays import Floats, Integers

TOP = 4095
_ROWS_AT_ONCE = 1 << 15
_SPELLS_FOR_RANGES, _MOST_DAYS = 500_000, 100_000
_SPELLS_FOR_QUANTILES, _QUANTILES = 20_000, 17
# The share of a typical follow-up within which leaving counts as soon.
_SOON = 1 / 20


@dataclass(frozen=True)
class Trait:
    """It runs from 0 to `top`, which is 1 for a yes or no."""

    name: str
    top: int = TOP


FUTURE_CASES, REUSE, LEAVING_SOON = Trait("future cases", 1), Trait("reuse", 1), Trait("leaving soon", 1)
ID_ORDER, FILE_ORDER = Trait("id order"), Trait("file order")
# The squared distance from the case, by which to see a sampler that takes the next in the register.
DISTANCES = {order: Trait(f"distance from the case in {order.name}", TOP**2) for order in (ID_ORDER, FILE_ORDER)}


class Traits:
    """`of_spells` has those that do not depend on the set. `closeness` gives each caliper's number and its scale."""

    def __init__(self, cohort: AuditedCohort) -> None:
        spells = cohort.spells
        some = spells.select("start", "until").filter(spells["row"] % (len(spells) // _SPELLS_FOR_QUANTILES + 1) == 0)
        some = some.filter(pl.col("until").is_finite())
        typical = float(np.median((some["until"] - some["start"]).to_numpy())) if len(some) else 0.0
        self.soon = float(np.ceil(typical * _SOON)) if cohort.evidence.dated else typical * _SOON

        # By quantiles, or one placeholder for an exit would leave all the others alike.
        knots = np.unique(np.quantile(some["until"].to_numpy() if len(some) else 0.0, np.linspace(0, 1, _QUANTILES)))
        self.of_spells = {
            FUTURE_CASES: spells["becomes_case"].cast(pl.Int8).to_numpy(),
            **_orders(spells, knots, cohort.evidence.dated),
        }
        self.closeness = {
            Trait(f"closeness in {name}"): (k, step(min(width, float(np.ptp(spells[f"caliper{k}"].to_numpy())))))
            for k, (name, width) in enumerate(zip(cohort.calipers, cohort.widths, strict=True))
            if width and len(spells)
        }


def step(greatest: float) -> float:
    return (TOP + 1) / (greatest or 1)


class Numbering:
    """Numbers from 0 for these hashes, in their order. Any other has the number `count`."""

    def __init__(self, hashes: pl.Series) -> None:
        self._known = hashes.unique().sort().to_numpy().astype(np.uint64)
        self.count = len(self._known)
        # By its first bits, nearly every hash is found without a search.
        bits = min((16 * self.count).bit_length() + 4, 22)
        self._shift, self._table = np.uint64(64 - bits), np.zeros(1 << bits, np.int32)
        self._table[self._known >> self._shift] = np.arange(self.count)

    def of(self, column: pl.Series) -> Integers:
        hashes = column.to_numpy().astype(np.uint64, copy=False)
        numbers: Integers = self._table.take((hashes >> self._shift).view(np.int64)).astype(np.int64)
        missed = np.flatnonzero(self._known.take(numbers) != hashes)
        places = np.searchsorted(self._known, hashes[missed])
        numbers[missed] = np.where(self._known.take(places, mode="clip") == hashes[missed], places, self.count)
        return numbers


def _orders(spells: pl.DataFrame, knots: Floats, dated: bool) -> dict[Trait, Integers]:
    """Each from 0 to TOP in every stratum, since a file that is sorted by strata gives each a narrow range."""
    ranks = np.arange(len(knots))
    days = np.arange(knots[0] - 1, knots[-1] + 2) if dated and knots[-1] - knots[0] < _MOST_DAYS else None
    by_day = None if days is None else np.interp(days, knots, ranks, right=len(knots))

    def values_of(part: pl.DataFrame) -> NDArray[np.float32]:
        until = part["until"].to_numpy()
        if days is None or by_day is None:
            ends = np.interp(until, knots, ranks, right=len(knots))
        else:
            ends = by_day.take(np.rint(until.clip(days[0], days[-1]) - days[0]).astype(np.int64))
        return np.array([ends, part["person"].to_numpy(), part["row"].to_numpy()], np.float32)

    scaled = np.empty((3, len(spells)), np.int16)
    if len(spells):
        # In a large cohort, some rows show the ranges well enough.
        some = spells.select("stratum", "until", "person", "row").gather_every(len(spells) // _SPELLS_FOR_RANGES + 1)
        strata = Numbering(some["stratum"])
        low, high = np.full((3, strata.count + 1), np.inf, np.float32), np.zeros((3, strata.count + 1), np.float32)
        stratum, values = strata.of(some["stratum"]), values_of(some)
        for k in range(3):
            np.minimum.at(low[k], stratum, values[k])
            np.maximum.at(high[k], stratum, values[k])
        low[:, -1], high[:, -1] = low.min(axis=1), high.max(axis=1)
        steps = TOP / np.where(high > low, high - low, 1)
    for start in range(0, len(spells), _ROWS_AT_ONCE):
        stratum = strata.of((part := spells.slice(start, _ROWS_AT_ONCE))["stratum"])
        values = (values_of(part) - low.take(stratum, 1)) * steps.take(stratum, 1)
        scaled[:, start : start + _ROWS_AT_ONCE] = values.clip(0, TOP, out=values)
    # Within a risk set, a later end is a longer remaining follow-up.
    return dict(zip((Trait("remaining follow-up"), ID_ORDER, FILE_ORDER), scaled, strict=True))
