"""The results of a study, from which all of its output files are made."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar, cast

import polars as pl

from nestedcc.analysis.members import Members
from nestedcc.cohort.attrition import Step
from nestedcc.core.diagnostics import Diagnostic
from nestedcc.models.formula import Formula, Term, Variable
from nestedcc.study.schema import AnyStudy

if TYPE_CHECKING:
    from nestedcc.auditing.audit import Audit

Value = TypeVar("Value")


@dataclass(frozen=True)
class SplineCurve:
    """The fitted curve of one spline term.

    Attributes:
        column: The spline's variable.
        group: Any variables that interact with the spline, each with its value.
        reference: The value of the variable at which the ratio is 1.
        points: For each analysis and each value x, the ratio relative to `reference`, with its confidence limits.
    """

    column: str
    group: list[tuple[Variable, str]]
    reference: float
    points: pl.DataFrame


@dataclass(frozen=True)
class ExposureRow:
    """One row of Table 2.

    Attributes:
        level: The exposure's level, or None if the exposure is a quantity.
        term: The name of the model's term, or None for the reference level.
        cases: The number of cases that the fit used.
        controls: The number of controls, or None if they cannot be counted by level.
        crude: The row of `Fit.table` from the fit of the exposure alone, or None for the reference level.
        adjusted: The same, from the whole model.
    """

    level: str | None
    term: str | None
    cases: int
    controls: int | None
    crude: dict[str, Any] | None
    adjusted: dict[str, Any] | None


@dataclass(frozen=True)
class ExposureTable:
    """The results for one exposure, in the whole sample or in one group.

    Attributes:
        variable: The exposure.
        rows: Its levels in their natural order, or its terms if it is a quantity.
        kind: "subgroups" or "subtypes", for a group.
        by: The variable that defines the group.
        group: The group's level of that variable.
    """

    variable: Variable
    rows: list[ExposureRow]
    kind: str | None = None
    by: Variable | None = None
    group: str | None = None

    @property
    def distinct_rows(self) -> list[ExposureRow]:
        """The rows that count different members. The terms of a spline all count the same ones."""
        return self.rows if self.rows[0].level is not None else self.rows[:1]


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
        formula: Its formula, with any cut points.
        parts: For each term, its variables, each with its level or the number of its spline column.
        references: Each factor, with its reference level.
        cell_variables: The variables of each of the tables in `cells`.
        exposures: Its tables for each exposure: in the whole sample, then in the subgroups, then in the subtypes.
        tests: Its rows of tests.csv.
        default_note: The note for any estimate that has none of its own.
    """

    sources: list[list[str]]
    levels: list[dict[str, str]]
    cells: list[list[tuple[tuple[str, str], ...]]]
    splines: list[SplineCurve]
    risks: pl.DataFrame | None
    remarks: list[Diagnostic]
    formula: Formula
    parts: list[list[tuple[Variable, str | None]]]
    references: list[tuple[Variable, str]]
    cell_variables: list[Term]
    exposures: list[ExposureTable]
    tests: list[dict[str, Any]]
    default_note: str | None


@dataclass(frozen=True)
class ScanResults:
    """The results of one scan.

    Attributes:
        table: Its rows of scan.csv.
        cells: For each row, the counts on which its estimate rests, for disclosure control.
        formula: Its formula, with the covariates' cut points.
        summary: Its entry in the manifest.
    """

    table: pl.DataFrame
    cells: list[list[int]]
    formula: Formula
    summary: dict[str, Any]


@dataclass(frozen=True)
class StudyResults:
    """The results of `run` or `sample`.

    Attributes:
        audit: The audit of the sets, or None if there is no cohort to check them against.
        model_tables: The output tables that have rows for each model, by their files' names.
        details: For each model, what the report needs beyond those tables.
        pull_lists: The lists for the laboratory, by the stem of their file's name.
        warnings: The run's warnings. The command adds them once they are complete.
        scans: The results of each model that has `each`.
        variants: The results of the sensitivity analyses, by their names.
        shared: What several output files need, such as the report's contents, once one of them has computed it.
    """

    study: AnyStudy
    attrition: list[Step]
    members: Members
    sets: pl.DataFrame
    audit: "Audit | None"
    model_tables: dict[str, pl.DataFrame]
    details: dict[str, ModelDetails]
    pull_lists: dict[str, pl.DataFrame]
    manifest: dict[str, Any]
    warnings: list[Diagnostic] = field(default_factory=list)
    scans: dict[str, ScanResults] = field(default_factory=dict)
    variants: dict[str, "StudyResults"] = field(default_factory=dict)
    shared: dict[Any, Any] = field(default_factory=dict)

    def once(self, compute: Callable[["StudyResults"], Value]) -> Value:
        """Return a function's result for this study, and compute it only the first time."""
        if compute not in self.shared:
            self.shared[compute] = compute(self)
        return cast(Value, self.shared[compute])
