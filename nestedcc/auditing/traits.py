"""What a draw may lean on. Traits are small whole numbers, so that their sums are exact in any order.

Any trait that is fixed before the draw gives a valid test. How it is scaled decides only the power.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.arrays import Floats, Integers
from nestedcc.auditing.cohort import AuditedCohort

TOP = 4095
_ROWS_AT_ONCE = 1 << 16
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
        self.of_spells = {FUTURE_CASES: spells["becomes_case"].cast(pl.Int8).to_numpy(), **_orders(spells, knots)}
        self.closeness = {
            Trait(f"closeness in {name}"): (k, step(min(width, float(np.ptp(spells[f"caliper{k}"].to_numpy())))))
            for k, (name, width) in enumerate(zip(cohort.calipers, cohort.widths, strict=True))
            if width and len(spells)
        }


def step(greatest: float) -> float:
    return (TOP + 1) / (greatest or 1)


def _orders(spells: pl.DataFrame, knots: Floats) -> dict[Trait, Integers]:
    """Each from 0 to TOP in every stratum, since a file that is sorted by strata gives each a narrow range."""
    strata = spells["stratum"].unique().sort().to_numpy()
    low, high = np.full((3, len(strata)), np.inf, np.float32), np.zeros((3, len(strata)), np.float32)
    # In parts and in single precision, since the run needs its memory at the same time.
    parts = []
    for part in spells.iter_slices(_ROWS_AT_ONCE):
        stratum = np.searchsorted(strata, part["stratum"].to_numpy())
        ends = np.interp(part["until"].to_numpy(), knots, np.arange(len(knots)), right=len(knots))
        values = np.array([ends, part["person"].to_numpy(), part["row"].to_numpy()], np.float32)
        for k in range(3):
            np.minimum.at(low[k], stratum, values[k])
            np.maximum.at(high[k], stratum, values[k])
        parts.append((stratum.astype(np.int32), values))
    steps, scaled = TOP / np.where(high > low, high - low, 1), np.empty((3, len(spells)), np.int16)
    for start, (numbers, values) in zip(range(0, len(spells), _ROWS_AT_ONCE), parts, strict=True):
        scaled[:, start : start + _ROWS_AT_ONCE] = (values - low.take(numbers, 1)) * steps.take(numbers, 1)
    # Within a risk set, a later end is a longer remaining follow-up.
    return dict(zip((Trait("remaining follow-up"), ID_ORDER, FILE_ORDER), scaled, strict=True))
