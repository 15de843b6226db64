"""What a draw may lean on. Traits are small whole numbers, so that their sums are exact in any order.

Any trait that is fixed before the draw gives a valid test. How it is scaled decides only the power.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.arrays import Floats, Integers
from nestedcc.auditing.cohort import AuditedCohort

TOP = 4095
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
        ends = np.interp(spells["until"].to_numpy(), knots, np.arange(len(knots)), right=len(knots))
        # Within a risk set, a later end is a longer remaining follow-up.
        orders = {
            Trait("remaining follow-up"): ends,
            ID_ORDER: spells["person"].to_numpy(),
            FILE_ORDER: spells["row"].to_numpy(),
        }
        strata = spells["stratum"].unique().sort().to_numpy()
        stratum = np.searchsorted(strata, spells["stratum"].to_numpy())
        self.of_spells = {
            FUTURE_CASES: spells["becomes_case"].cast(pl.Int16).to_numpy(),
            **{trait: _within_strata(values, stratum, len(strata)) for trait, values in orders.items()},
        }
        self.closeness = {
            Trait(f"closeness in {name}"): (k, step(min(width, float(np.ptp(spells[f"caliper{k}"].to_numpy())))))
            for k, (name, width) in enumerate(zip(cohort.calipers, cohort.widths, strict=True))
            if width and len(spells)
        }


def step(greatest: float) -> float:
    return (TOP + 1) / (greatest or 1)


def _within_strata(values: Floats | Integers, stratum: Integers, strata: int) -> Integers:
    """From 0 to TOP in each stratum, since a file that is sorted by them gives each a narrow range."""
    low, high = np.full(strata, values.max(initial=0)), np.zeros(strata, values.dtype)
    np.minimum.at(low, stratum, values)
    np.maximum.at(high, stratum, values)
    steps = (TOP / np.where(high > low, high - low, 1)).take(stratum)
    steps *= values - low.take(stratum)
    return np.asarray(steps, np.int16)
