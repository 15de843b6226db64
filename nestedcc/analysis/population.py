"""Hold a cohort in memory, with the means to compute any variable for any person at any time."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import polars as pl

from nestedcc.analysis.cohort_rows import CohortRows
from nestedcc.cohort.attrition import Step
from nestedcc.cohort.extract import Extract
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Cohort
from nestedcc.core.arrays import Flags, Integers
from nestedcc.core.caching import cached
from nestedcc.exposures.covariates import Covariates
from nestedcc.exposures.pieces import Splitter

# Reads columns of [measurements] for some people. Returns their ids and values, who has a row, and the row counts.
ReadMeasurements: TypeAlias = Callable[[Sequence[str], Integers], tuple[pl.DataFrame, Flags, dict[str, int]]]


@dataclass(frozen=True)
class Population:
    """The whole cohort, or one shard of it, after the rules that define follow-up have been applied.

    Attributes:
        extract: The columns as they were read.
        cohort: The spells at risk, and the attrition.
        covariates: The values of the study's variables over time.
        is_split: Whether spells were split because eligibility or matching values change. Several spells may then
            share a row of the frame.
        read_measurements: The function that reads the table of [measurements], or None if that table is not open.
        latest_rows: The rows of the latest model, under a key that says which other models can use them. Those of
            earlier models are not kept, because they take most of a study's memory.
    """

    extract: Extract
    cohort: Cohort
    covariates: Covariates
    is_split: bool
    read_measurements: ReadMeasurements | None
    latest_rows: dict[Hashable, CohortRows] = field(default_factory=dict)

    @property
    def attrition(self) -> list[Step]:
        return self.cohort.attrition

    @cached
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.cohort.spells)

    @cached
    def splitter(self) -> Splitter:
        return Splitter(self.covariates)
