"""Collect the aggregate results from which a run's report is made."""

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
from nestedcc.report.summaries import Comparison, Reuse, compare, control_weights, reuse, risk_set_sizes
from nestedcc.study.designs import DESIGNS


@dataclass(frozen=True, kw_only=True)
class Findings:
    """Everything that a run's report is made from. It holds no person-level values."""

    manifest: dict[str, Any]
    audit: Audit
    warnings: list[Diagnostic]
    estimates: pl.DataFrame
    tables: pl.DataFrame
    is_dated: bool
    comparisons: list[Comparison]
    is_weighted: bool
    reuse: Reuse
    risk_sets: Floats | None
    models: dict[str, ModelDetails]

    @property
    def cohort_step(self) -> int:
        """The index of the attrition step that gives the cohort from which the sets were drawn."""
        return len(self.manifest["attrition"]) - 2 - ("stored_sets" in self.manifest)


def findings_of(results: StudyResults) -> Findings:
    """Summarize a study's results for the report. No person-level value is passed on from this function."""
    study, draw, person = results.study, results.members.draw, results.members.spells.person
    terms = [term for model in study.models.values() for term in parse_formula(model.formula).terms]
    factors = {variable.column for term in terms for variable in term if variable.function == "factor"}
    rows = slice(None) if draw.is_reserve is None else np.flatnonzero(~draw.is_reserve)
    members, design = results.members, DESIGNS[study.sampling.design]
    values = members.values if members.values_at_entry is None else members.values_at_entry
    columns: list[pl.Series] = [column[rows] for column in values if column.name != study.cohort.id]
    is_case, min_count, sampling = draw.rank[rows] == 0, study.report.min_count or 0, study.sampling

    surrogate = None if sampling.counter_match is None else values[sampling.counter_match]
    weight = control_weights(draw, members.spells.stratum, surrogate) if design.has_weights else None

    def compare_column(column: pl.Series) -> Comparison:
        is_factor = column.name in (*sampling.match, *factors)
        is_matched = column.name in (*sampling.match, *sampling.caliper)
        return compare(column, is_case, person[rows], weight, is_factor, is_matched, min_count)

    return Findings(
        manifest=results.manifest,
        audit=results.audit,
        warnings=results.warnings,
        estimates=results.model_tables.get("estimates.csv", pl.DataFrame()),
        tables=results.model_tables.get("tables.csv", pl.DataFrame()),
        is_dated=results.members.spells.scale.dated,
        comparisons=in_parallel(compare_column, columns),
        is_weighted=weight is not None,
        reuse=reuse(draw, person),
        risk_sets=risk_set_sizes(draw, min_count) if design.in_risk_sets else None,
        models=results.details,
    )
