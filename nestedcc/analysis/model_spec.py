"""Resolve the settings of one model of a study, from its keys and the sampling design."""

from dataclasses import replace

from nestedcc.core.diagnostics import under_key
from nestedcc.core.errors import InputError, suggest
from nestedcc.exposures.variables import Variables
from nestedcc.models.estimate import Inference
from nestedcc.models.formula import Formula, Variable, parse_formula
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import COX, ESTIMATORS
from nestedcc.study.model_keys import Risk, at_entry_error, estimator_name
from nestedcc.study.schema import Study


def parse_formulas(study: Study) -> dict[str, Formula]:
    """Parse each model's formula, and check its risk profiles against it."""
    formulas = {}
    for name, model in study.models.items():
        with under_key(f"models.{name}"):
            formulas[name] = parse_formula(model.formula)
            if model.risk is not None:
                _check_profiles(model.risk, list(dict.fromkeys([*formulas[name].columns, *study.sampling.match])))
    return formulas


class ModelSpec:
    """Everything that is known about a model before any data are read.

    Attributes:
        keys: Its table in the study file.
        formula: Its formula, including the `added_terms`.
        added_terms: The caliper columns that it must adjust for, because its estimator ignores the matching.
        measured: Its variables that are measured only for the people who were sampled.
        is_compared: Whether it is also fitted to the whole cohort.
        covers_cohort: Whether its values are computed for everyone, and not only for the members.
        regression: The regression of the whole cohort that it is compared with.
        is_stratified: Whether its fits compare people only within the strata of `match`.
        rows_key: Two models with the same key have the same follow-up in the whole cohort, split at the same times.
    """

    def __init__(self, name: str, formula: Formula, study: Study, variables: Variables) -> None:
        self.name, self.key, self.keys = name, f"models.{name}", study.models[name]
        self.study, self.variables, sampling = study, variables, study.sampling
        self.estimator_name = estimator_name(self.keys, sampling)
        self.estimator, self.design = ESTIMATORS[self.estimator_name], DESIGNS[sampling.design]
        self.measure = self.estimator.measure or self.design.measure
        self.regression = self.estimator.regression or self.design.regression
        self.is_stratified = not (self.design.has_subcohort and self.regression is COX)
        self.inference = Inference(self.keys.level, self.keys.penalty == "firth", self.keys.interval == "profile")
        calipers = sampling.caliper if self.estimator.breaks_matching else {}
        # Bands, a logarithm or an interaction adjust only in part for what the calipers matched closely.
        main_effects = [term[0] for term in formula.terms if len(term) == 1]
        adjusted = {variable.column for variable in main_effects if variable.function in (None, "spline", "factor")}
        self.added_terms = [column for column in calipers if column not in adjusted]
        self.formula = replace(formula, terms=(*formula.terms, *((Variable(column),) for column in self.added_terms)))
        self.measured = variables.measurements(formula.columns)
        self.is_compared = study.compare.cohort and not self.measured
        self.covers_cohort = self.is_compared or not (self.measured or variables.exposures_in(self.formula.columns))
        changing = frozenset(variables.changing(self.formula.columns) if self.covers_cohort else ())
        self.rows_key = (self.keys.event, self.estimator.breaks_matching, self.regression.per_person, changing)
        for exposure in variables.changing(formula.columns) if self.estimator.values_at_entry else ():
            with under_key(self.key):
                raise at_entry_error(exposure, f'estimator = "{self.estimator_name}"')


def _check_profiles(risk: Risk, needed: list[str]) -> None:
    """Check that each risk profile has a value for every `needed` column, and for no other.

    `needed` has the model's columns, and also the matching columns, because each stratum has its own baseline rate.
    """
    for label, profile in risk.profiles.items():
        for name in [name for name in profile if name not in needed]:
            hint = suggest(name, needed, "columns that it needs")
            raise InputError(f"risk: the model does not use {name!r}. {hint}")
        if missing := [name for name in needed if name not in profile]:
            raise InputError(
                f"risk: the profile {label!r} lacks {', '.join(missing)}. "
                "Give it a value for each column of the formula and of match."
            )
