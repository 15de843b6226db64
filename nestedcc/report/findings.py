"""Collect the aggregate results from which a run's report is made."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.results import ModelDetails, ScanResults, StudyResults
from nestedcc.analysis.table1 import MIN_PEOPLE, Comparison, table1
from nestedcc.core.arrays import Floats
from nestedcc.core.diagnostics import Diagnostic
from nestedcc.core.threads import in_parallel
from nestedcc.models.formula import Variable
from nestedcc.reading.values import is_dated
from nestedcc.report.known_relations import Overlap, matched_variables, overlaps
from nestedcc.report.labels import Labels
from nestedcc.report.summaries import Reuse, rare_levels, reuse, risk_set_sizes
from nestedcc.study.built_in_names import AGE, EACH, INDEX_AGE, INDEX_DATE, INDEX_FOLLOW_UP
from nestedcc.study.designs import DESIGNS, Design
from nestedcc.study.estimators import ESTIMATORS, Estimator
from nestedcc.study.exposure_keys import measure_of
from nestedcc.study.measures import DEFAULT_MEASURE, MEASURES
from nestedcc.study.sampling_keys import sampling_in

# With fewer values than this in each group, the cut points of quantile() would be close to a list of people's values.
_MIN_PER_QUANTILE = 5


@dataclass(frozen=True, kw_only=True)
class Findings:
    """Everything that a run's report is made from. It holds no person-level values.

    Attributes:
        incomplete: The variables that are missing for some member.
        dates: The variables that hold dates.
        matched: With `min_count`, the variables in which controls are like their cases.
        overlaps: With `min_count`, how the levels overlap where a column is grouped in several ways.
        variants: The findings of each sensitivity analysis.
    """

    manifest: dict[str, Any]
    warnings: list[Diagnostic]
    estimates: pl.DataFrame
    tables: pl.DataFrame
    is_dated: bool
    comparisons: list[Comparison]
    is_weighted: bool
    reuse: Reuse
    risk_sets: Floats | None
    models: dict[str, ModelDetails]
    labels: Labels
    incomplete: frozenset[str]
    dates: frozenset[str]
    matched: set[str]
    overlaps: list[Overlap]
    scans: dict[str, ScanResults]
    variants: dict[str, "Findings"]

    @property
    def study(self) -> Mapping[str, Any]:
        return dict(self.manifest["study"])

    @property
    def sampling(self) -> Mapping[str, Any]:
        return sampling_in(self.study)

    @property
    def design(self) -> Design:
        return DESIGNS[self.sampling["design"]]

    @property
    def cohort_step(self) -> int:
        """The index of the attrition step that gives the cohort from which the sets were drawn."""
        return len(self.manifest["attrition"]) - 2 - ("stored_sets" in self.manifest)

    @property
    def uses_words(self) -> bool:
        """Whether models are described in words, because the study has labels or Table 2, instead of by their terms."""
        return bool(self.labels.given) or any(model["exposure"] for model in self.study["models"].values())

    def estimator(self, model: str) -> Estimator:
        return ESTIMATORS[self.manifest["models"][model]["estimator"]]

    def measure(self, model: str) -> str:
        return self.estimator(model).measure or self.design.measure


def controls_per_case(manifest: Mapping[str, Any]) -> int:
    """Return the number of controls per case that a reader can assume: the study's, or else the mean rounded up."""
    if isinstance(controls := sampling_in(manifest["study"]).get("controls"), int):
        return controls
    return -(-int(manifest["sampling"]["controls"]) // max(int(manifest["sampling"]["cases"]), 1))


def findings_of(results: StudyResults) -> Findings:
    """Summarize a study's results for the report. No person-level value is passed on from this function."""
    members, described, min_count = results.members, results.once(table1), results.study.report.min_count or 0
    in_risk_sets = DESIGNS[results.study.sampling.design].in_risk_sets
    frames = [frame for frame in (members.values, members.values_at_entry) if frame is not None]
    in_levels, is_protected = _shown_by_level(results, described.comparisons), min_count > 1
    matched = matched_variables(results, {variable.column for variable in in_levels}) if is_protected else set()
    plain = sorted({variable.column for variable in in_levels if variable.function in (None, "factor")})
    for scan in results.scans.values() if is_protected else ():
        # The names of a scan's terms, and of its covariates' references, may hold the names of levels.
        plain += scan.table.filter(pl.col("term").str.contains("[", literal=True))["column"].unique().to_list()
        plain += [one.column for one in scan.formula.variables if one.column in members.values and one.column != EACH]
    return Findings(
        manifest=results.manifest,
        warnings=results.warnings,
        estimates=results.model_tables.get("estimates.csv", pl.DataFrame()),
        tables=results.model_tables.get("tables.csv", pl.DataFrame()),
        is_dated=members.spells.scale.dated,
        comparisons=described.comparisons,
        is_weighted=described.is_weighted,
        reuse=reuse(members.draw, members.spells.person),
        risk_sets=risk_set_sizes(members.draw, min_count) if in_risk_sets else None,
        models=results.details,
        labels=_labels(results, in_levels, _rare(results, plain, matched) if is_protected else set()),
        scans=results.scans,
        variants={name: variant.once(findings_of) for name, variant in results.variants.items()},
        matched=matched,
        overlaps=list(overlaps(results, in_levels)) if is_protected else [],
        incomplete=frozenset(column.name for frame in frames for column in frame if column.has_nulls()),
        dates=frozenset(column.name for column in members.values if is_dated(column)),
    )


def _shown_by_level(results: StudyResults, comparisons: list[Comparison]) -> set[Variable]:
    """List the variables whose levels the report names."""
    details = results.details.values()
    variables = {table.by for model in details for table in model.exposures if table.by}
    variables |= {variable for model in details for term in model.cell_variables for variable in term}
    return variables | {comparison.variable for comparison in comparisons if comparison.kind == "levels"}


def _labels(results: StudyResults, variables: set[Variable], rare: set[tuple[str, str]]) -> Labels:
    """Collect the labels, and find those of these variables whose cut points the report must not show."""
    study, members = results.study, results.members

    def has_few_values(variable: Variable) -> bool:
        values = members.values_among(variable.column, variable.among).drop_nulls()
        count = int((values.cast(pl.Float64) != 0).sum()) if variable.zero else len(values)
        return count < max(MIN_PEOPLE, max(study.report.min_count or 0, _MIN_PER_QUANTILE) * variable.numbers[0])

    flags = {name for name, keys in study.exposures.items() if measure_of(keys) is MEASURES[DEFAULT_MEASURE]}
    return Labels(
        given=results.manifest.get("labels", {}),
        defaults=_built_in_labels(results),
        flags=flags | {column.name for column in members.values if column.dtype == pl.Boolean},
        rare=rare,
        hidden_cut_points={
            variable for variable in variables if variable.function == "quantile" and has_few_values(variable)
        },
        variables=set(members.values.columns),
        has_subcohort=DESIGNS[study.sampling.design].has_subcohort,
    )


def _built_in_labels(results: StudyResults) -> dict[str, str]:
    """Give the words for those of the built-in variables that the study has."""
    design, years = DESIGNS[results.study.sampling.design], ", years" * results.members.spells.scale.dated
    age = "Age at entry" if design.has_subcohort or design.values_at_entry else "Age at the index date"
    words = {INDEX_AGE: f"Age at the index date{years}", INDEX_DATE: "Index date"}
    words[INDEX_FOLLOW_UP] = f"Follow-up before the index date{years}"
    words[INDEX_AGE] = f"Age{years}" if design.has_subcohort else words[INDEX_AGE]
    return {AGE: age + years} | {name: words[name] for name in results.manifest.get("built_in", ())}


def _rare(results: StudyResults, names: list[str], matched: set[str]) -> set[tuple[str, str]]:
    """List the levels of these variables that so few people have that their names could identify them."""
    members, min_count = results.members, results.study.report.min_count or 0
    subtypes = {
        table.by.column
        for one in results.details.values()
        for table in one.exposures
        if table.kind == "subtypes" and table.by
    }

    def of_variable(name: str) -> set[tuple[str, str]]:
        # With matching, a level of very few people would be known to have exactly one case.
        per_case = controls_per_case(results.manifest) if name in matched else 0
        limit = max(min_count, 2 * (1 + per_case) + 1) if 1 < 1 + per_case < min_count else min_count
        rows = np.flatnonzero(members.draw.rank == 0 if name in subtypes else members.draw.is_first_choice)
        frames = (frame for frame in (members.values, members.values_at_entry) if frame is not None)
        column = pl.concat([frame[name].gather(rows) for frame in frames])
        person = np.resize(members.spells.person[rows], len(column))
        return {(name, level) for level in rare_levels(column, person, limit)}

    return set().union(*in_parallel(of_variable, names))
