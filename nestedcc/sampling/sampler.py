"""The interface of a design's sampler."""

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

# The cohort's risk sets, on request, because only some designs need them.
GetRiskSets: TypeAlias = Callable[[], RiskSets]


@dataclass(frozen=True)
class Sampler:
    """How one design draws its sets, and finds them again.

    Attributes:
        draws: Gives a draw for each seed.
        find_stored: Finds an earlier run's sets in today's spells, given each member's person, or -1.
    """

    draws: Callable[[Cohort, GetRiskSets, Sampling, Sequence[int]], Iterator[Draw]]
    find_stored: Callable[[pl.DataFrame, Integers, Spells, Sampling], Draw]


def sampler_of(sampling: Sampling) -> Sampler:
    """Import the sampler of the study's design."""
    return cast(Sampler, resolve_name(DESIGNS[sampling.design].sampler))
