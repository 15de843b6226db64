"""A cohort in memory, with a way to get any variable's value for any person at any time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from nestedcc.cohort.attrition import Step
from nestedcc.cohort.extract import Extract
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Cohort
from nestedcc.core.arrays import Flags, Integers
from nestedcc.core.caching import cached
from nestedcc.exposures.covariates import Covariates

# For some columns of [measurements] and some people: their values after a column of ids, who has a row, and the counts.
ReadMeasurements: TypeAlias = Callable[[Sequence[str], Integers], tuple[pl.DataFrame, Flags, dict[str, int]]]


@dataclass(frozen=True)
class Population:
    """The whole cohort, or one shard of it, after the rules of time.

    Attributes:
        extract: The columns as they were read.
        cohort: The spells at risk, and the attrition.
        covariates: The values of the study's variables over time.
        in_pieces: The matching values change over time, so spells have been split, and may share a row of the frame.
        read_measurements: None unless the table of [measurements] is open.
    """

    extract: Extract
    cohort: Cohort
    covariates: Covariates
    in_pieces: bool
    read_measurements: ReadMeasurements | None

    @property
    def attrition(self) -> list[Step]:
        return self.cohort.attrition

    @cached
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.cohort.spells)
