"""What a study has found: all that its output files are made from."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import polars as pl

from nestedcc.analysis.members import Members
from nestedcc.cohort.attrition import Step
from nestedcc.core.diagnostics import Diagnostic
from nestedcc.study.schema import Study

if TYPE_CHECKING:
    from nestedcc.auditing.audit import Audit


@dataclass(frozen=True)
class SplineCurve:
    """`points` has, for each analysis and x, the ratio against `reference` with its limits."""

    column: str
    group: str | None
    reference: float
    points: pl.DataFrame


@dataclass(frozen=True)
class ModelDetails:
    """`sources` has the columns of each term, and `cells` the columns and levels of each row, table by table.

    `risks` has the times that were `asked` for and others between, each with its number of `cases` so far.
    """

    sources: list[list[str]]
    cells: list[list[tuple[tuple[str, str], ...]]]
    splines: list[SplineCurve]
    risks: pl.DataFrame | None


@dataclass(frozen=True, kw_only=True)
class StudyResults:
    """The results of `run` or `sample`.

    Attributes:
        model_tables: The output tables that have rows for each model, by their files' names.
        details: For each model, what the report needs beyond those tables.
        pull_lists: The lists for the laboratory, by the stem of their file's name.
        warnings: The run's warnings. The command adds them once they are complete.
    """

    study: Study
    attrition: list[Step]
    members: Members
    sets: pl.DataFrame
    audit: "Audit"
    model_tables: dict[str, pl.DataFrame]
    details: dict[str, ModelDetails]
    pull_lists: dict[str, pl.DataFrame]
    manifest: dict[str, Any]
    warnings: list[Diagnostic] = field(default_factory=list)
