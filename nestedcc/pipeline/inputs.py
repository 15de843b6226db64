"""From a study's tables to its cohort, with a way to any value at any time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nestedcc.cohort.attrition import require_cases
from nestedcc.cohort.extract import Extract, read_extract
from nestedcc.cohort.follow_up import build_cohort
from nestedcc.cohort.matching import counter_matched
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Cohort
from nestedcc.core.arrays import Flags, Integers
from nestedcc.core.errors import InputError, UnknownColumn
from nestedcc.exposures.covariates import Covariates
from nestedcc.exposures.look_back import question_future_exclusions
from nestedcc.exposures.matching import match_over_time
from nestedcc.exposures.variables import Variables
from nestedcc.models.formula import Formula
from nestedcc.reading.options import FileOptions
from nestedcc.reading.uses import merged
from nestedcc.records.linked import LinkedCohort
from nestedcc.records.measurements import Measurements
from nestedcc.study.columns import expected_columns, matching_uses, study_counts_in_digits
from nestedcc.study.designs import needs_entry
from nestedcc.study.schema import Study, reading_of, with_surrogate


class Inputs:
    """Making one opens every table and checks every name. Without `measured`, [measurements] is left shut."""

    def __init__(self, study: Study, formulas: Mapping[str, Formula], measured: bool) -> None:
        in_models = {column: f"models.{name}" for name, formula in formulas.items() for column in formula.columns}
        options = _options_of(study, list(in_models))
        self.in_digits = options.in_digits
        self.study, self.table = study, LinkedCohort(study, options)
        self.measurements = (
            Measurements(study.measurements, study, options) if study.measurements and measured else None
        )
        defined = {*study.columns, *study.exposures, *study.derived, *self.table.names}
        defined |= set(self.measurements.names if self.measurements else ())
        # Only a name that nothing has as it is spelt is sought in another case of letters.
        self.table.respell([name for name in options.expected if name not in defined or name in self.table.names])
        if (lab := self.measurements) is not None:
            lab.respell([name for name in options.expected if name not in defined or name in lab.names])
        names = self.measurements.names if self.measurements else None if study.measurements else []
        self.variables = Variables(study, [*self.table.names, *study.columns], names, in_models)
        _check_values_at_entry(study, formulas, self.variables)
        self.uses = self.variables.uses(
            merged(matching_uses(with_surrogate(study.sampling)), *(own.uses for own in formulas.values()))
        )
        self.tables = self.table.tables | ({"measurements": self.measurements.table} if self.measurements else {})
        self.files: list[Path] = list(
            dict.fromkeys([*self.table.files, *(self.measurements.files if self.measurements else [])])
        )

    def read(self) -> Extract:
        study, variables = self.study, self.variables
        wanted = dict.fromkeys(variables.columns(variables.in_sets), "The study")
        wanted |= dict.fromkeys(_marks(study), "subcohort")
        matching = variables.on_columns(with_surrogate(study.sampling))
        try:
            return read_extract(
                self.table,
                study.cohort,
                matching,
                wanted,
                self.uses,
                study.columns,
                study.exclude,
                self.table.looks_back,
                {f"models.{name}.event": model.event for name, model in study.models.items() if model.event},
            )
        except UnknownColumn as error:
            if error.column not in (*study.exposures, *study.derived):
                raise
            raise InputError(
                f"[columns], event and the conditions of [[exclude]] come before {error.column!r}, and cannot use "
                "it. Compute from an exposure under [derived]; to exclude by records, give the [[exclude]] a table."
            ) from None

    def notes(self) -> dict[str, Any]:
        """How each table was read, for the manifest."""
        return {key: notes for key, table in self.tables.items() if (notes := table.notes())}

    def read_exposures(self, names: Sequence[str], people: Integers | slice) -> None:
        """Have the records behind these values at hand for these people."""
        keys = [f"exposures.{name}" for name in self.variables.exposures_in(names)]
        if not set(keys) <= set(self.table.registry.records):
            among: Flags = np.zeros(len(self.table.linker.ids), np.bool_)
            among[people] = True
            self.table.registry.read(keys, self.table.linker, among)


def _marks(study: Study) -> list[str]:
    """The column of a subcohort that is already drawn."""
    return [study.sampling.subcohort] if isinstance(study.sampling.subcohort, str) and not study.sampling.sets else []


def _check_values_at_entry(study: Study, formulas: Mapping[str, Formula], variables: Variables) -> None:
    for name, formula in formulas.items():
        for exposure in variables.changing(formula.columns) if study.models[name].estimator == "risk-ratio" else ():
            raise InputError(f"models.{name}: " + needs_entry(exposure, 'estimator = "risk-ratio"'))
    for exposure in variables.changing(study.sampling.match) if study.sampling.design == "case-cohort" else ():
        raise InputError(
            f"match names {exposure!r}, which changes over time, but a subcohort is sampled once, at entry. "
            f'Add at = "entry" to [exposures.{exposure}].'
        )


def _options_of(study: Study, in_models: Sequence[str]) -> FileOptions:
    options, events = reading_of(study), [model.event for model in study.models.values() if model.event]
    return replace(
        options,
        expected=tuple(
            expected_columns(study.cohort, with_surrogate(study.sampling), [*in_models, *_marks(study), *events])
        ),
        in_digits=options.in_digits or study_counts_in_digits(study, in_models),
    )


@dataclass(frozen=True)
class Population:
    """If the matching changes over time, the cohort's spells are `in_pieces`, which share their rows."""

    cohort: Cohort
    covariates: Covariates
    in_pieces: bool

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.cohort.spells)


def follow(inputs: Inputs, extract: Extract) -> Population:
    sampling, table, variables = with_surrogate(inputs.study.sampling), inputs.table, inputs.variables
    # A subcohort can be drawn before anyone is a case.
    needs_cases = inputs.study.sampling.design != "case-cohort"
    cohort = build_cohort(extract, table.follow_up, variables.on_columns(sampling), table.linked(), needs_cases)
    table.check_units(cohort.spells.scale.dated)
    if cohort.baseline is not None and inputs.study.dates:
        question_future_exclusions(extract, table.linked(), cohort.baseline, cohort.spells.scale.dated)
    covariates = Covariates(variables, cohort, table.registry.records)
    in_pieces = not variables.are_columns(matched := [*sampling.match, *sampling.caliper])
    if in_pieces and len(cohort.spells.row):
        inputs.read_exposures(matched, cohort.spells.person)
        steps, cohort = cohort.attrition, match_over_time(cohort, covariates, sampling)
        if cohort.attrition != steps and not table.linked().is_part:
            require_cases(cohort.attrition)
    if (surrogate := inputs.study.sampling.counter_match) is not None:
        values = covariates.at(cohort.spells, cohort.spells.stop, sampling.match)
        cohort = counter_matched(cohort, values, inputs.study.sampling.match, surrogate)
    return Population(cohort, covariates, in_pieces)
