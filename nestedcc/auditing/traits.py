"""What a draw may lean on. Traits are small whole numbers, so that their sums are exact in any order."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.arrays import Floats, Integers
from nestedcc.auditing.cohort import AuditedCohort

TOP = 4095


@dataclass(frozen=True)
class Trait:
    """It runs from 0 to `top`, which is 1 for a yes or no."""

    name: str
    top: int = TOP


FUTURE_CASES, REUSE = Trait("future cases", 1), Trait("reuse", 1)


def traits_of_spells(cohort: AuditedCohort) -> dict[Trait, Integers]:
    """Those that do not depend on the set. Within a risk set, a later end is a longer remaining follow-up."""
    spells, evidence = cohort.spells, cohort.evidence
    ends = spells["until"].filter(spells["until"].is_finite())
    low, high = ends.to_frame().select(low=pl.min("until"), high=pl.max("until")).fill_null(0).row(0)
    return {
        FUTURE_CASES: spells["becomes_case"].cast(pl.Int16).to_numpy(),
        Trait("remaining follow-up"): scaled(spells["until"].to_numpy() - low, high - low),
        Trait("id order"): scaled(spells["person"].to_numpy(), evidence.people - 1),
        Trait("file order"): scaled(spells["row"].to_numpy(), evidence.frame.height - 1),
    }


def closeness(cohort: AuditedCohort) -> dict[Trait, int]:
    """A trait for each caliper that has any width, with that caliper's number."""
    return {Trait(f"closeness in {name}"): k for k, name in enumerate(cohort.calipers) if cohort.widths[k]}


def scaled(values: Floats | Integers, greatest: float) -> Integers:
    steps = values * step(greatest)
    return np.minimum(steps, TOP, out=steps).astype(np.int16)


def step(greatest: float) -> float:
    return (TOP + 1) / (greatest or 1)
