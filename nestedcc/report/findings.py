"""Collect the aggregate results from which a run's report is made."""

from collections.abc import Mapping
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
from nestedcc.report.summaries import Comparison, Reuse, balanced_sets, compare, control_weights, reuse, risk_set_sizes
from nestedcc.study.designs import DESIGNS

# If more of the sets than this lack controls, the controls as a whole no longer resemble the cases in the matching.
_MAX_UNFILLED = 0.05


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
    members, design, sampling = results.members, DESIGNS[study.sampling.design], study.sampling
    values = members.values if members.values_at_entry is None else members.values_at_entry
    is_listed, weight = draw.is_first_choice, None
    if design.has_weights:
        surrogate = None if sampling.counter_match is None else values[sampling.counter_match]
        weight = control_weights(draw, members.spells.stratum, surrogate)
    elif _has_many_short_sets(results.manifest["sampling"]):
        is_listed, weight = balanced_sets(draw)
    rows = slice(None) if is_listed.all() else np.flatnonzero(is_listed)
    columns: list[pl.Series] = [column[rows] for column in values if column.name != study.cohort.id]
    is_case, min_count = draw.rank[rows] == 0, study.report.min_count or 0

    def compare_column(column: pl.Series) -> Comparison:
        is_factor = column.name in (*sampling.match, *factors)
        is_matched = column.name in (*sampling.match, *sampling.caliper)
        # With matching, a level of very few people would be known to have exactly one case.
        per_case = sampling.controls if is_matched and isinstance(sampling.controls, int) else 0
        rare_below = max(min_count, 2 * (1 + per_case) + 1) if 1 < 1 + per_case < min_count else min_count
        return compare(column, is_case, person[rows], weight, is_factor, is_matched, rare_below)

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


def _has_many_short_sets(counts: Mapping[str, int]) -> bool:
    """Return whether there are some controls, but many sets have too few or none."""
    unfilled = counts["short_sets"] + counts["cases_without_control"]
    return counts["controls"] > 0 and unfilled > _MAX_UNFILLED * counts["sets"]
