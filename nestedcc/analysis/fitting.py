"""Fit one model to the sample and to the whole cohort, and collect both sets of results for comparison."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from nestedcc.analysis.absolute_risk import risk_curves
from nestedcc.analysis.agreement import compare_estimates
from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.bias_warnings import bias_notes, remarks_on_missing_exposures
from nestedcc.analysis.exposure_tests import exposure_tests, exposures_with_trend, heterogeneity_test, interaction_test
from nestedcc.analysis.groupings import Grouping, subgroups_of, subtypes_of
from nestedcc.analysis.results import ExposureTable, ModelDetails
from nestedcc.analysis.spline_curves import spline_curves
from nestedcc.analysis.table2 import csv_rows, not_in_groups, overall_tables, subgroup_tables, subtype_tables
from nestedcc.cohort.times import as_column
from nestedcc.core.diagnostics import Diagnostic, collect_warnings
from nestedcc.core.progress import stage
from nestedcc.exposures.look_back import cases_and_controls
from nestedcc.models.fit import Fit, comparable_se, summarise, with_advice, with_note
from nestedcc.models.term_warnings import advice_on_interactions, remarks_on_terms
from nestedcc.study.built_in_names import where_column

_PROVISIONAL = "provisional: some members are still to be measured"


@dataclass(frozen=True)
class FittedModel:
    """The results of one model.

    Attributes:
        analysis: The model and its data.
        fits: The fit to the sample, under "nested", and any fit to the whole cohort, under "cohort".
        risks: The curves of absolute risk, if the model asks for them.
        remarks: What a reader of the estimates should know, although it is not a fault of the study.
        exposures: The tables of its exposures.
        tests: Its tests, if any model of the study has an exposure.
    """

    analysis: Analysis
    fits: dict[str, Fit]
    risks: pl.DataFrame | None
    remarks: list[Diagnostic]
    exposures: list[ExposureTable]
    tests: list[dict[str, Any]]

    @property
    def default_note(self) -> str | None:
        """The note for any row of this model's tables that has none of its own."""
        return provisional_note(self.analysis)

    def summary(self) -> dict[str, Any]:
        """Make the model's entry in the manifest."""
        spec, matrix = self.analysis.spec, self.analysis.matrix
        summary: dict[str, Any] = {"estimator": spec.estimator_name}
        summary |= {"references": matrix.references, "knots": matrix.knots}
        groupings = {table.by for table in self.exposures if table.by and table.by.statistics}
        statistics = {f"quantile({one.column})": list(one.statistics) for one in sorted(groupings, key=repr)}
        summary |= {"statistics": statistics} if (statistics := statistics | matrix.statistics) else {}
        summary |= {"added_terms": spec.added_terms} if spec.added_terms else {}
        summary |= {kind: summarise(fit) for kind, fit in self.fits.items()}
        summary |= {"remarks": [remark.message for remark in self.remarks]} if self.remarks else {}
        if spec.keys.event is not None:
            summary["events_not_counted"] = self.analysis.in_memory.events_not_counted
        summary |= {"no_cohort_fit": spec.no_cohort_fit} if spec.no_cohort_fit else {}
        if spec.keys.where is not None:
            is_outside = (
                self.analysis.analysed & self.analysis.members.values[where_column(spec.name)].is_null().to_numpy()
            )
            summary["outside_where"] = cases_and_controls(is_outside, self.analysis.members.spells.is_case)
        summary |= {"in_no_group": left_out} if (left_out := not_in_groups(self.exposures)) else {}
        if spec.name in self.analysis.members.replacements:
            summary["measurements"] = self.analysis.members.replacements[spec.name].counts
        return summary

    def details(self) -> ModelDetails:
        """Collect what the report needs about the model, beyond the output tables."""
        matrix, note = self.analysis.matrix, pl.coalesce("note", pl.lit(self.default_note))
        return ModelDetails(
            sources=[sorted(column.sources) for column in matrix.columns],
            levels=[matrix.levels_of(column) for column in matrix.columns],
            cells=[classes.cells for classes in matrix.classifications()],
            splines=list(spline_curves(self.analysis, self.fits)),
            risks=None if self.risks is None else self.risks.with_columns(note),
            remarks=self.remarks,
            formula=matrix.formula,
            parts=[matrix.named_parts(column) for column in matrix.columns],
            references=[(one, of.levels[0]) for one, of in matrix.codings.items() if of.is_factor and of.levels],
            cell_variables=[classes.variables for classes in matrix.classifications()],
            exposures=self.exposures,
            tests=self.tests,
            default_note=self.default_note,
        )


def provisional_note(analysis: Analysis) -> str | None:
    """Return the note for the results of a model whose members are not all measured yet."""
    replacements = analysis.members.replacements.get(analysis.spec.name)
    return _PROVISIONAL if replacements and replacements.to_pull.any() else None


def fit_model(
    analysis: Analysis, newcomers: int, timings: dict[str, float], make_room: Callable[[], None]
) -> FittedModel:
    """Fit a model to the sample and, if the study asks for them, fit it to the cohort and estimate absolute risks.

    `newcomers` is passed to `bias_notes`. The duration of each stage is recorded in `timings`. `make_room` is called to
    free memory before the fit to the cohort.
    """
    spec, risks, exposures, tests = analysis.spec, None, list[ExposureTable](), list[dict[str, Any]]()
    has_tests = any(model.exposure for model in spec.study.models.values())
    with stage(f"fit {spec.name} to the sets", timings):
        inference = replace(spec.inference, joint_tests="terms" if has_tests else None)
        fits = {"nested": analysis.variant(inference=inference).fit_sample()}
        # A conditional fit does not depend on who is outside its sets.
        if (notes := bias_notes(analysis, newcomers)) and not spec.estimator.is_conditional:
            fits["nested"] = with_note(fits["nested"], "; ".join(notes))
    if has_tests:
        with stage(f"make Table 2 and the tests of {spec.name}", timings):
            exposures, tests = _tables_and_tests(analysis, fits["nested"])
    if spec.is_compared:
        make_room()
        with stage(f"fit {spec.name} to the cohort", timings):
            fits["cohort"] = analysis.cohort.fit(analysis.matrix, fits["nested"].coef)
    if spec.keys.risk is not None:
        with stage(f"estimate the risks of {spec.name}", timings):
            risks = risk_curves(analysis, spec.keys.risk, fits)
    remarks = list(remarks_on_terms(analysis.matrix, analysis.sample.frame))
    remarks += remarks_on_missing_exposures(analysis)
    if spec.is_compared:
        remarks += compare_estimates(analysis, fits["nested"], fits["cohort"])
    return FittedModel(analysis, _with_advice(analysis, fits), risks, remarks, exposures, tests)


def check_exposures(analysis: Analysis) -> tuple[list[Grouping], list[Grouping]]:
    """Check a model's trend, subgroups and subtypes against the data, and return the subgroups and the subtypes."""
    exposures_with_trend(analysis)
    return subgroups_of(analysis), subtypes_of(analysis)


def _tables_and_tests(analysis: Analysis, fit: Fit) -> tuple[list[ExposureTable], list[dict[str, Any]]]:
    """Make the further fits that Table 2 and the tests need. `fit` is that of the model itself."""
    subgroups, subtypes = check_exposures(analysis)
    # These fits are of the same members, so their warnings would repeat those of the model.
    with collect_warnings(log=False):
        tables, tests = list(overall_tables(analysis, fit)), [*fit.term_tests().to_dicts(), *exposure_tests(analysis)]
        for grouping in subgroups:
            tables += subgroup_tables(grouping)
            tests.append(interaction_test(grouping))
        for grouping in subtypes:
            tables += subtype_tables(grouping)
            tests.append(heterogeneity_test(grouping))
    return tables, tests


def _with_advice(analysis: Analysis, fits: dict[str, Fit]) -> dict[str, Fit]:
    """Say how to rewrite an interaction with a matching variable, if its terms could not be estimated."""
    spec = analysis.spec
    advice = advice_on_interactions(analysis.matrix, spec.study.sampling.match if spec.is_stratified else ())
    return {kind: with_advice(fit, advice) for kind, fit in fits.items()}


def estimate_rows(fitted: FittedModel) -> Iterator[dict[str, Any]]:
    """Make one model's rows of estimates.csv."""
    for kind, fit in fitted.fits.items():
        table = fit.table().with_columns(model=pl.lit(fitted.analysis.spec.name), analysis=pl.lit(kind))
        if kind == "nested" and (cohort := fitted.fits.get("cohort")):
            table = table.with_columns(pl.Series("efficiency", (comparable_se(cohort) / fit.se) ** 2).fill_nan(None))
        yield from table.to_dicts()


def table2_rows(fitted: FittedModel) -> list[dict[str, Any]]:
    """Make one model's rows of table2.csv."""
    return [{"model": fitted.analysis.spec.name, **row} for table in fitted.exposures for row in csv_rows(table)]


def tests_rows(fitted: FittedModel) -> list[dict[str, Any]]:
    """Make one model's rows of tests.csv."""
    return [{"model": fitted.analysis.spec.name, **row} for row in fitted.tests]


def risk_rows(fitted: FittedModel) -> list[dict[str, Any]]:
    """Make one model's rows of absolute_risk.csv."""
    if fitted.risks is None:
        return []
    asked, scale = fitted.risks.filter("asked"), fitted.analysis.members.spells.scale
    is_calendar = scale.dated and scale.zero is None
    times = [as_column(asked[name].to_numpy(), is_calendar).alias(name) for name in ("from", "time")]
    return asked.with_columns(times).to_dicts()
