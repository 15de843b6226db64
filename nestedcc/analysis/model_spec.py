"""Resolve the settings of one model of a study, from its keys and the sampling design."""

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import replace

from nestedcc.analysis.model_terms import StudyTerms
from nestedcc.core.diagnostics import under_key
from nestedcc.core.errors import InputError
from nestedcc.exposures.pieces import added_rows_limit
from nestedcc.exposures.variables import Variables, built_in_error
from nestedcc.models.estimate import Inference
from nestedcc.models.formula import BANDS, Formula, Term, Variable
from nestedcc.models.sample_statistics import ValuesAmong, with_statistics
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import COX, ESTIMATORS
from nestedcc.study.model_keys import at_entry_error, estimator_name
from nestedcc.study.schema import AnyStudy


class ModelSpec:
    """Everything that is known about a model before any data are read.

    Attributes:
        keys: Its table in the study file.
        formula: Its formula, including the `added_terms`.
        scanned: For a scan, the formula as it is written, with the `added_terms`. Its `formula` then has every column.
        subgroups: The variables of its subgroups.
        subtypes: The variables of its cases' subtypes.
        added_terms: The caliper columns that it must adjust for, because its estimator ignores the matching.
        measured: Its variables that are measured only for the people who were sampled.
        is_compared: Whether it is also fitted to the whole cohort.
        covers_cohort: Whether its values are computed for everyone, and not only for the members.
        regression: The regression of the whole cohort that it is compared with.
        is_stratified: Whether its fits compare people only within the strata of `match`.
        no_cohort_fit: Why it cannot be fitted to the whole cohort, if it cannot.
        continuous: Its variables that are computed from something that changes continuously with time.
        at_event_times: Those of them that do not change in steps, and so are computed anew in each risk set.
    """

    def __init__(self, name: str, terms: StudyTerms, study: AnyStudy, variables: Variables) -> None:
        formula, self.subgroups, self.subtypes = terms.formulas[name], terms.subgroups[name], terms.subtypes[name]
        self.name, self.key, self.keys = name, f"models.{name}", study.models[name]
        self.study, self.variables, sampling = study, variables, study.sampling
        self.estimator_name = estimator_name(self.keys, sampling)
        self.estimator, self.design = ESTIMATORS[self.estimator_name], DESIGNS[sampling.design]
        self.measure = self.estimator.measure or self.design.measure
        self.regression = self.estimator.regression or self.design.regression
        self.is_stratified = not (self.design.has_subcohort and self.regression is COX)
        self.inference = Inference(self.keys.level, self.keys.penalty == "firth", self.keys.interval == "profile")
        calipers = sampling.caliper if self.estimator.breaks_matching else {}
        self.scanned = terms.scans.get(name)
        main_effects = [term[0] for term in (self.scanned or formula).terms if len(term) == 1]
        adjusted = {one.column for one in main_effects if _is_close_adjustment(one)}
        self.added_terms = [column for column in calipers if column not in adjusted]
        added = [(Variable(one),) for one in self.added_terms]
        self._set_formula(replace(formula, terms=(*formula.terms, *added)))
        if self.scanned:
            self.scanned = replace(self.scanned, terms=(*self.scanned.terms, *added))
        columns, is_measured = self.formula.columns, bool(self.measured) and self.design.has_cohort
        self.no_cohort_fit = f"only those sampled were measured for {', '.join(self.measured)}" * is_measured
        if self.at_event_times and self.regression is not COX and study.compare.cohort and not self.measured:
            self.no_cohort_fit = (
                f"{self.at_event_times[0]} changes all the time, and a {self.regression.label} model has no risk sets "
                "in which to compute it; put it in bands with cut()"
            )
        self.is_compared = study.compare.cohort and not self.no_cohort_fit
        depends_on_time = variables.exposures_in(columns) or self.continuous
        self.covers_cohort = self.is_compared or (self.design.has_cohort and not (self.measured or depends_on_time))
        if self.scanned:
            self.is_compared = self.covers_cohort = False
        for name in variables.changing([*columns, *sampling.match]) if self.keys.risk else ():
            if name in variables.built_in:
                cause = f"{self.key}.risk keeps each value fixed over the period, but {name} advances."
                raise InputError(
                    f"{cause} Use it as the time scale, or use its value at entry.", key=f"{self.key}.risk"
                )
        if self.estimator.values_at_entry:
            self._check_values_are_fixed()

    def _set_formula(self, formula: Formula) -> None:
        """Set the formula, and the attributes that say what its variables need."""
        variables, columns, breaks = self.variables, formula.columns, formula.breaks
        self.formula, self.measured = formula, variables.measurements(columns)
        self.continuous = list(filter(variables.is_continuous, columns))
        self.at_event_times = [name for name in self.continuous if not variables.changes_in_steps(name, breaks)]

    def with_formula(self, formula: Formula) -> "ModelSpec":
        """Return a copy with another formula, which must include the `added_terms`."""
        spec = copy(self)
        spec._set_formula(formula)
        return spec

    def with_statistics(self, values_of: ValuesAmong) -> "ModelSpec":
        """Return a copy whose variables have their cut points and standard deviations."""
        with under_key(self.key):
            return self.with_formula(self.formula.with_variables(lambda one: with_statistics(one, values_of)))

    @property
    def exposures(self) -> list[Variable]:
        """The variables of interest."""
        by_column = {term[0].column: term[0] for term in reversed(self.formula.terms)}
        return [by_column[name] for name in self.keys.exposure]

    @property
    def caliper_terms(self) -> list[Term]:
        """The terms that take the place of the calipers, if the estimator ignores the matching."""
        calipers = self.study.sampling.caliper if self.estimator.breaks_matching else {}
        return [
            term
            for term in self.formula.terms
            if len(term) == 1 and term[0].column in calipers and _is_close_adjustment(term[0])
        ]

    @property
    def required_measurements(self) -> list[str]:
        """The measured variables that a member must have. A measurement has failed if one of them is missing."""
        formula = self.formula
        return [
            name for name in formula.required if name not in formula.filters and self.variables.measurements([name])
        ]

    @property
    def rows_key(self) -> Hashable:
        """Two models with the same key have the same follow-up in the whole cohort, split at the same times."""
        names, breaks = self.formula.columns if self.covers_cohort else [], self.formula.breaks
        changing = frozenset(self.variables.changing(name for name in names if name not in self.continuous))
        continuous = frozenset((name, breaks.get(name)) for name in names if name in self.continuous)
        return self.keys.event, self.estimator.breaks_matching, self.regression.per_person, changing, continuous

    def without_cohort_fit(self, reason: str) -> "ModelSpec":
        """Return a copy that is fitted only to the sample."""
        spec = copy(self)
        spec.no_cohort_fit, spec.is_compared, spec.covers_cohort = reason, False, False
        return spec

    def within_limit(self, added_rows: Callable[[int], int], people: int) -> "ModelSpec":
        """Return the model, without its cohort fit if its continuous variables would add too many rows to that fit.

        `added_rows` counts those rows, and may stop at the limit that it is given. `people` is the size of the cohort.
        """
        if self.continuous and self.is_compared and added_rows(limit := added_rows_limit(people)) > limit:
            return self.without_cohort_fit(self.too_many_rows)
        return self

    @property
    def too_many_rows(self) -> str:
        """The explanation for a fit that would have too many rows, with the fix."""
        names = " and ".join(self.at_event_times or self.continuous)
        return f"following {names} through time would take too many rows; use a few bands, with cut()"

    def _check_values_are_fixed(self) -> None:
        """Raise an InputError if the formula or the eligibility can change during follow-up."""
        variables, setting = self.variables, f'estimator = "{self.estimator_name}"'
        subgroups = [variable.column for variable in self.subgroups]
        for name in variables.changing([*self.formula.columns, *subgroups, *variables.conditions]):
            with under_key(self.key):
                raise (built_in_error if name in variables.built_in else at_entry_error)(name, setting)


def _is_close_adjustment(variable: Variable) -> bool:
    """Return whether a main effect can replace a caliper. Bands or a logarithm adjust only in part for it."""
    return variable.function not in BANDS and not variable.logarithm
