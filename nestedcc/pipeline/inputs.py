"""Open a study's tables and build its cohort, so that any variable can be looked up at any time."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from nestedcc.analysis.assumptions import warn_about_keys
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.model_terms import parse_terms
from nestedcc.analysis.population import Population, ReadMeasurements
from nestedcc.cohort.attrition import require_cases
from nestedcc.cohort.extract import Extract, parse_columns, read_extract, trace
from nestedcc.cohort.follow_up import build_cohort
from nestedcc.core.arrays import Flags, Integers
from nestedcc.core.caching import cached
from nestedcc.core.diagnostics import collect_warnings, default_key
from nestedcc.core.errors import InputError
from nestedcc.core.reuse import reused
from nestedcc.exposures.covariates import Covariates
from nestedcc.exposures.future_information import (
    find_later_values,
    warn_if_dates_look_ahead,
    warn_if_eligibility_looks_ahead,
    warn_if_record_looks_ahead,
)
from nestedcc.exposures.matching import keep_eligible, match_over_time, with_surrogate_levels
from nestedcc.exposures.variables import Variables
from nestedcc.pipeline.formula_names import check_split_names, with_all_expanded
from nestedcc.pipeline.labels import warn_about_labels
from nestedcc.pipeline.stored_sets import open_stored_sets
from nestedcc.reading.options import FileOptions
from nestedcc.reading.tables import Table
from nestedcc.reading.uses import Use, merge_uses
from nestedcc.records.date_columns import DateColumn
from nestedcc.records.linked import LinkedCohort
from nestedcc.records.measurements import Measurements
from nestedcc.records.study_codes import with_code_lists
from nestedcc.study.built_in_names import AGE, INDEX_AGE, INDEX_FOLLOW_UP, INDEX_VALUES
from nestedcc.study.columns import expected_columns, matching_uses, study_counts_in_digits, time_columns
from nestedcc.study.designs import DESIGNS
from nestedcc.study.sampling_keys import with_surrogate
from nestedcc.study.schema import Study, breaks_matching, file_options, without_variants

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression


class Inputs:
    """A study with its tables opened. Creating one checks every name, but reads no rows.

    Args:
        study: The study.
        fits_models: Whether the command fits the models. `self.models` then has those whose variables are available.
        measured: Whether to open the table of [measurements].
        frame: A table to use instead of the cohort's file. All of its columns are read.

    Attributes:
        as_written: The study. If it names stored sets, this has the keys that they were drawn with.
        study: The same, with a separate exposure for each group of a `split`, and with each all() written out.
    """

    def __init__(self, study: Study, fits_models: bool, measured: bool, frame: Table | None = None) -> None:
        self._arguments = study, fits_models, measured, frame
        self.reopen()

    def reopen(self) -> None:
        """Open the tables, and forget whatever has been read from them."""
        study, fits_models, measured, frame = self._arguments
        self.as_written, self.stored_sets = open_stored_sets(study)
        study = with_code_lists(without_variants(self.as_written))
        study = with_all_expanded(study, partial(_names_of, study, measured), measured)
        self.fits_models, self._frame, terms = fits_models, frame, parse_terms(study)
        in_formulas = [name for formula in terms.formulas.values() for name in formula.predictors]
        check_split_names(self.as_written, terms.in_models | terms.described)
        options = _file_options(study, in_formulas, [*terms.in_models, *terms.described])
        self.study, self.table = study, LinkedCohort(study, options, frame)
        lab = (
            Measurements(study.measurements, study, options, study.cohort.id)
            if study.measurements and measured
            else None
        )
        self.measurements = lab
        defined = {*study.columns, *study.exposures, *study.derived, *self.table.names, *(lab.names if lab else ())}
        # A name is matched in another letter case only if nothing has exactly that spelling.
        self.table.match_names([name for name in options.expected if name not in defined or name in self.table.names])
        if lab is not None:
            lab.match_names([name for name in options.expected if name not in defined or name in lab.names])
        lab_names = lab.names if lab else None if study.measurements else []
        columns = [*self.table.names, *study.columns]
        self.variables = Variables(study, columns, lab_names, terms.in_models, terms.described)
        self.table.needs_baseline |= INDEX_FOLLOW_UP in self.variables.built_in
        self.date_columns = [
            DateColumn(name, keys, self.table, columns) for name, keys in study.exposures.items() if keys.date
        ]
        self.all_models = {name: ModelSpec(name, terms, study, self.variables) for name in study.models}
        available = {name: spec for name, spec in self.all_models.items() if measured or not spec.measured}
        self.models = {name: spec for name, spec in available.items() if fits_models and not spec.scanned}
        self.scans = {name: spec for name, spec in available.items() if fits_models and spec.scanned}
        for exposure in self.variables.changing(study.sampling.match):
            if DESIGNS[study.sampling.design].has_subcohort:
                cause = f"match names {exposure!r}, which changes over time, but a subcohort is sampled once, at entry."
                is_exposure = exposure in study.exposures
                hint = f'Add at = "entry" to [exposures.{exposure}].' if is_exposure else "Match on its value at entry."
                raise InputError(f"{cause} {hint}", key="match", column=exposure)
        uses = self.variables.uses(merge_uses(matching_uses(with_surrogate(study.sampling)), terms.uses))
        self._births = [study.cohort.birth] if study.cohort.birth and INDEX_AGE in self.variables.built_in else []
        self._time_use = Use.TIME | Use.NUMBER | Use.DIGITS if options.in_digits else Use.TIME
        self.uses = merge_uses(
            uses, dict.fromkeys(self._births, self._time_use), *(one.uses for one in self.date_columns)
        )
        self.tables = self.table.tables | ({"measurements": lab.table} if lab else {})
        self.files: list[Path] = list(dict.fromkeys([*self.table.files, *(lab.files if lab else [])]))
        self.files += self.stored_sets.files if self.stored_sets else []

    @default_key("cohort")
    def read(self) -> Extract:
        """Read the cohort's columns, and the records that decide who is in it."""
        study, table, variables = self.study, self.table, self.variables
        wanted = dict.fromkeys(self._frame.names if self._frame else self._variable_columns, "The study")
        wanted |= dict.fromkeys(_subcohort_column(study), "subcohort")
        matching = variables.on_columns(with_surrogate(study.sampling))
        events = {f"models.{name}.event": model.event for name, model in study.models.items() if model.event}
        try:
            extract = read_extract(
                table,
                study.cohort,
                matching,
                wanted,
                self.uses,
                study.columns,
                study.exclude,
                table.needs_baseline,
                events,
            )
        except InputError as error:
            problem = error.problems[0]
            if problem.code == "unknown_sql_column" and problem.column in INDEX_VALUES:
                cause = f"{problem.key} names {problem.column}, but is computed once, before there is an index date."
                hint = "Use [derived] for a value, and eligible under [sampling] for a condition."
                raise InputError(f"{cause} {hint}", key=problem.key) from None
            if problem.code != "unknown_sql_column" or problem.column not in (*study.exposures, *study.derived):
                raise
            raise InputError(
                f"[columns], event and the conditions of [[exclude]] come before {problem.column!r}, and cannot use "
                "it. To compute from an exposure, use [derived]. To exclude by records, give the [[exclude]] a table.",
                key=problem.key,
            ) from None
        births = (table.as_times(extract.frame[name], self._time_use) for name in self._births)
        return replace(extract, frame=extract.frame.with_columns(*births, *self._births_for_table1(extract.frame)))

    def _births_for_table1(self, frame: pl.DataFrame) -> list[pl.Series]:
        """List the column of births, as `AGE`, if only the default Table 1 needs it. It then gives no error."""
        birth, is_default = self.study.cohort.birth, self.study.report.table1 is None
        if birth is None or not is_default or INDEX_AGE in self.variables.in_sets or self.table.in_digits:
            return []
        with collect_warnings(log=False), suppress(InputError):
            return [self.table.as_times(frame[birth], self._time_use).alias(AGE)]
        return [pl.repeat(None, frame.height, dtype=pl.Float64, eager=True).alias(AGE)]

    def warn_about_keys(self) -> None:
        """Warn about keys without effect, and about models that do not suit the design."""
        warn_about_keys(self.study, self.all_models.values(), self._computed)
        warn_about_labels(self.study, self.variables.names)
        warn_if_dates_look_ahead(
            self.study, trace([*self.study.cohort.entry, *self._variable_columns], self._computed)[0]
        )

    @property
    def _variable_columns(self) -> list[str]:
        """The cohort's columns that the study's variables are computed from."""
        used = self.variables.columns([*self.variables.in_sets, *self.variables.derived])
        return [*used, *self._births, *(name for one in self.date_columns for name in one.uses)]

    def computed_variables(self) -> dict[str, list[str]]:
        """List the inputs of each definition in [columns] and [derived] that follow-up or the sets depend on."""
        cohort, variables = self.study.cohort, self.variables
        names = [*time_columns(cohort), *filter(None, [cohort.event]), *self._variable_columns]
        definitions = trace(names, self._computed)[1] | variables.derived
        return {name: sql.columns for name, sql in definitions.items()}

    @cached
    def _computed(self) -> dict[str, "Expression"]:
        return parse_columns(self.study.columns, self.table.names)

    @cached
    def sample_signature(self) -> Hashable:
        """Two analyses with the same signature read the same columns, and have the same cohort and the same draw."""
        study, sampling, registry = self.study, with_surrogate(self.study.sampling), self.table.registry
        keys = study.model_dump_json(include={"seed", "cohort", "columns", "exclude", "dates", "outcome", "sampling"})
        records = tuple(registry.signature(key) for key in registry.keys if not key.startswith("exposures."))
        matching = self._definitions([*sampling.match, *sampling.caliper, *self.variables.conditions])
        columns = frozenset((name, self.uses.get(name)) for name in self._variable_columns)
        events = frozenset((name, model.event) for name, model in study.models.items() if model.event)
        tables = tuple(table.signature for key, table in self.tables.items() if key.startswith("cohort"))
        return keys, records, matching, columns, events, tables, self.table.needs_baseline, breaks_matching(study)

    def signature_of(self, names: Iterable[str]) -> Hashable:
        """Return all that decides the members' values of these variables, unless they are measurements."""
        return self.sample_signature, self._definitions(names)

    def _definitions(self, names: Iterable[str]) -> Hashable:
        study, registry = self.study, self.table.registry

        def definition(name: str) -> Hashable:
            if name not in study.exposures:
                return study.derived.get(name), name in self.variables.built_in
            keys = study.exposures[name]
            return keys.model_dump_json(), keys.table and registry.signature(f"exposures.{name}")

        return tuple((name, definition(name)) for name in self.variables.inputs(names))

    def notes(self) -> dict[str, Any]:
        """Describe how each table was read, for the manifest."""
        return {key: notes for key, table in self.tables.items() if (notes := table.notes())}

    def measurements_reader(self) -> ReadMeasurements | None:
        """Return a function that reads the measurements of given people, or None if that table is not open."""
        table = self.measurements
        return None if table is None else lambda names, people: table.read(names, self.uses, self.table.linker, people)

    @property
    def cohort_variables(self) -> list[str]:
        """The variables that the fits need outside the sets: for everyone, or for a second outcome's cases."""
        specs = [spec for spec in (self.models | self.scans).values() if spec.keys.event or spec.is_compared]
        subgroups = [variable.column for spec in specs if spec.keys.event for variable in spec.subgroups]
        return [*(column for spec in specs for column in spec.formula.columns), *subgroups]

    def read_exposures(self, names: Sequence[str], people: Integers | slice) -> None:
        """Read the records that the variables `names` are computed from, for these people, unless already read."""
        keys = [f"exposures.{name}" for name in self.variables.exposures_in(names)]
        keys = [key for key in keys if key in self.table.registry.keys]
        if not set(keys) <= set(self.table.registry.records):
            is_wanted: Flags = np.zeros(len(self.table.linker.ids), np.bool_)
            is_wanted[people] = True
            self.table.registry.read(keys, self.table.linker, is_wanted)


def _subcohort_column(study: Study) -> list[str]:
    """List the column that marks a subcohort that has already been drawn, if the study names one."""
    return [study.sampling.subcohort] if isinstance(study.sampling.subcohort, str) and not study.sampling.sets else []


def _names_of(study: Study, measured: bool) -> list[str]:
    """List the names that a formula could use."""
    options = _file_options(study, [], [])
    lab = (
        Measurements(study.measurements, study, options, study.cohort.id).names
        if study.measurements and measured
        else []
    )
    return [*LinkedCohort(study, options).names, *study.columns, *study.exposures, *study.derived, *lab]


def _file_options(study: Study, in_formulas: Sequence[str], named: Sequence[str]) -> FileOptions:
    """Add to the study's options for reading files the columns to expect, and how to read 20100131 and NA."""
    options, events = file_options(study), [model.event for model in study.models.values() if model.event]
    dates = [
        text for keys in study.exposures.values() if keys.date for text in (keys.date, keys.value, keys.days) if text
    ]
    others = [*named, *_subcohort_column(study), *events, *dates]
    expected = tuple(expected_columns(study.cohort, with_surrogate(study.sampling), others))
    in_digits = options.in_digits or study_counts_in_digits(study, in_formulas)
    # A study whose SQL or formulas mention 'NA' has its own rule for that value.
    return replace(options, expected=expected, in_digits=in_digits, keeps_na="'NA'" in study.model_dump_json())


@default_key("cohort")
def follow_up(inputs: Inputs, extract: Extract) -> Population:
    """Build follow-up by applying the rules of time, and then any eligibility and matching that depend on time."""
    sampling, table, variables = with_surrogate(inputs.study.sampling), inputs.table, inputs.variables
    # A subcohort can be drawn before anyone is a case.
    needs_cases = not DESIGNS[inputs.study.sampling.design].has_subcohort
    build = partial(build_cohort, extract, table.follow_up, variables.on_columns(sampling), table.linked(), needs_cases)
    cohort = reused(("cohort", inputs.sample_signature), build)
    table.check_units(cohort.spells.scale.dated)
    later_values = find_later_values(extract, table.follow_up, variables, table.linked(), cohort.spells.scale.dated)
    cohort = replace(cohort, later_values=later_values)
    for column in inputs.date_columns:
        time = column.times(extract.frame, dated := cohort.spells.scale.dated)
        table.registry.records[column.key] = column.records(extract.frame, dated, time)
        if column.condition is not None:
            warn_if_record_looks_ahead(
                extract, table.follow_up, table.linked(), column.key, column.condition, dated, time
            )
    covariates, steps = Covariates(variables, cohort, table.registry.records), cohort.attrition
    matched, conditions = [*sampling.match, *sampling.caliper], variables.conditions
    # The audit of another tool's sets tests whether the choice of controls depends on any exposure.
    tested = list(variables.exposures) if inputs.stored_sets and inputs.stored_sets.is_adopted else []
    inputs.read_exposures([*conditions, *matched, *tested], cohort.spells.person)
    if conditions and len(cohort.spells.row):
        warn_if_eligibility_looks_ahead(inputs.study, extract, cohort, covariates)
        cohort = reused(("eligible", inputs.sample_signature), partial(keep_eligible, cohort, covariates))
    if not variables.are_columns(matched) and len(cohort.spells.row):
        cohort = reused(("matched", inputs.sample_signature), partial(match_over_time, cohort, covariates, sampling))
    cohort = replace(cohort, later_values=later_values)
    if cohort.attrition != steps and not table.linked().is_shard and (needs_cases or not len(cohort.spells.row)):
        require_cases(cohort.attrition)
    is_split = not variables.are_columns(matched) or bool(variables.changing(conditions))
    if (surrogate := inputs.study.sampling.counter_match) is not None:
        values = covariates.at(cohort.spells, cohort.spells.stop, sampling.match)
        cohort = with_surrogate_levels(cohort, values, inputs.study.sampling.match, surrogate)
    return Population(extract, cohort, covariates, is_split, inputs.measurements_reader())
