"""The interface that each design's sampler implements."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TypeAlias, cast

import polars as pl

from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.core.arrays import Integers
from nestedcc.sampling.draw import Draw
from nestedcc.study.designs import DESIGNS
from nestedcc.study.sampling_keys import Sampling

# A function that returns the cohort's risk sets. They are built on request, because only some designs need them.
GetRiskSets: TypeAlias = Callable[[], RiskSets]


@dataclass(frozen=True)
class Sampler:
    """A sampler holds the functions that draw one design's sets, and that find its stored sets again.

    Attributes:
        draws: Makes a draw for each seed.
        find_stored: Finds an earlier run's sets in the current spells, given the number of each member's person, or -1
            for a member who is not in the cohort.
    """

    draws: Callable[[Cohort, GetRiskSets, Sampling, Sequence[int]], Iterator[Draw]]
    find_stored: Callable[[pl.DataFrame, Integers, Spells, Sampling], Draw]


def sampler_of(sampling: Sampling) -> Sampler:
    """Import the sampler of the study's design."""
    return cast(Sampler, resolve_name(DESIGNS[sampling.design].sampler))
