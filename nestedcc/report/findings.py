"""All that a run's page is made from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.results import ModelDetails, StudyResults
from nestedcc.auditing.audit import Audit
from nestedcc.core.arrays import Floats
from nestedcc.core.diagnostics import Diagnostic
from nestedcc.core.threads import in_parallel
from nestedcc.models.formula import parse_formula
from nestedcc.report.summaries import Comparison, Reuse, compare, reuse, risk_set_sizes
from nestedcc.study.designs import DESIGNS


@dataclass(frozen=True, kw_only=True)
class Findings:
    manifest: dict[str, Any]
    audit: Audit
    warnings: list[Diagnostic]
    estimates: pl.DataFrame
    tables: pl.DataFrame
    is_dated: bool
    comparisons: list[Comparison]
    reuse: Reuse
    risk_sets: Floats | None
    models: dict[str, ModelDetails]

    @property
    def cohort_step(self) -> int:
        """The line of the attrition table that gives the cohort from which the sets come."""
        return len(self.manifest["attrition"]) - 2 - ("stored_sets" in self.manifest)


def findings_of(results: StudyResults) -> Findings:
    """Summarize a study's results. No person's own values pass beyond this function."""
    study, draw, person = results.study, results.members.draw, results.members.spells.person
    terms = [term for model in study.models.values() for term in parse_formula(model.formula).terms]
    factors = {variable.column for term in terms for variable in term if variable.function == "factor"}
    chosen = slice(None) if draw.is_reserve is None else np.flatnonzero(~draw.is_reserve)
    columns: list[pl.Series] = [column[chosen] for column in results.members.values if column.name != study.cohort.id]
    is_case, least, sampling = draw.rank[chosen] == 0, study.report.min_count or 0, study.sampling

    def compared(column: pl.Series) -> Comparison:
        is_factor, is_matched = (column.name in (*sampling.match, *more) for more in (factors, sampling.caliper))
        return compare(column, is_case, person[chosen], is_factor, is_matched, least)

    return Findings(
        manifest=results.manifest,
        audit=results.audit,
        warnings=results.warnings,
        estimates=results.model_tables.get("estimates.csv", pl.DataFrame()),
        tables=results.model_tables.get("tables.csv", pl.DataFrame()),
        is_dated=results.members.spells.scale.dated,
        comparisons=in_parallel(compared, columns),
        reuse=reuse(draw, person),
        risk_sets=risk_set_sizes(draw, least) if DESIGNS[sampling.design].in_risk_sets else None,
        models=results.details,
    )
