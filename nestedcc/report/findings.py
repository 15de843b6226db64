"""All that a run's page is made from."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl

from nestedcc.core.arrays import Floats
from nestedcc.report.summaries import Comparison, Reuse


@dataclass(frozen=True)
class SplineCurve:
    """`points` has, for each analysis and x, the ratio against `reference` with its limits."""

    column: str
    group: str | None
    reference: float
    points: pl.DataFrame


@dataclass(frozen=True)
class ModelDetails:
    """`sources` has the columns of each term, and `cells` the columns and levels of each row of the model's tables.

    `risks` has the times that were `asked` for and others between, each with its number of `cases` so far.
    """

    sources: list[list[str]]
    cells: list[tuple[tuple[str, str], ...]]
    splines: list[SplineCurve]
    risks: pl.DataFrame | None


@dataclass(frozen=True, kw_only=True)
class Findings:
    manifest: dict[str, Any]
    audit: dict[str, Any]
    estimates: pl.DataFrame
    tables: pl.DataFrame
    is_dated: bool
    comparisons: list[Comparison]
    reuse: Reuse
    risk_sets: Floats | None
    models: dict[str, ModelDetails] = field(default_factory=dict)

    @property
    def cohort_step(self) -> int:
        """The line of the attrition table that gives the cohort from which the sets come."""
        return len(self.manifest["attrition"]) - 2 - ("stored_sets" in self.manifest)
