"""The results of a study, from which all of its output files are made."""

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
    """The fitted curve of one spline term.

    Attributes:
        column: The spline's variable.
        group: The values of any variables that interact with the spline, as a label.
        reference: The value of the variable at which the ratio is 1.
        points: For each analysis and each value x, the ratio relative to `reference`, with its confidence limits.
    """

    column: str
    group: str | None
    reference: float
    points: pl.DataFrame


@dataclass(frozen=True)
class ModelDetails:
    """What the report needs about one model, beyond the output tables.

    Attributes:
        sources: For each term, the data columns from which it is computed.
        levels: For each term, the level of each of its categorical and 0/1 variables, by column.
        cells: For each of the model's tables and each of its rows, the (column, level) pairs that define the row.
        splines: The curves of its spline terms.
        risks: Its absolute risks at the requested times, which `asked` marks, and at times in between. `cases` is the
            number of cases up to each time.
        remarks: The remarks on its estimates.
    """

    sources: list[list[str]]
    levels: list[dict[str, str]]
    cells: list[list[tuple[tuple[str, str], ...]]]
    splines: list[SplineCurve]
    risks: pl.DataFrame | None
    remarks: list[Diagnostic]


@dataclass(frozen=True)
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
