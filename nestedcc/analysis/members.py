"""Look up the members' values at their index dates, and decide which members each model analyses."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.population import Population
from nestedcc.cohort.outcomes import outcome_values
from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import warn
from nestedcc.core.reuse import Signature
from nestedcc.exposures.future_information import count_future_values
from nestedcc.exposures.index_values import ages
from nestedcc.exposures.look_back import Affected, count_short_windows
from nestedcc.exposures.variables import Variables
from nestedcc.sampling.draw import Draw
from nestedcc.sampling.reserves import Replacements, use_first_choices, use_reserves
from nestedcc.sampling.sets import sets_table
from nestedcc.study.built_in_names import AGE, INDEX_DATE, is_internal
from nestedcc.study.designs import DESIGNS
from nestedcc.study.schema import Study


@dataclass(frozen=True)
class Members:
    """The members of a draw. The arrays and frames have an entry for each member.

    Attributes:
        draw: The draw that selected them.
        ids: Their ids.
        spells: The spell from which each was drawn. It is marked as a case if the member is listed as a case.
        values: The study's variables at their index dates.
        has_row: If the study has [measurements], whether the member has a row in that table.
        measurement_counts: Counts of what happened to the rows of that table, for the manifest.
        short_windows: How many members have a look-back window that starts before their records begin.
        future_dates: How many members have a value that depends on a date after the index date.
        replacements: For each model that uses measurements, the reserves who replace controls whose measurement failed.
        values_at_entry: In a case-cohort study, the variables at entry, which is when the subcohort was sampled.
        measured: The variables that come from [measurements].
    """

    draw: Draw
    ids: pl.Series
    spells: Spells
    values: pl.DataFrame
    has_row: Flags | None = None
    measurement_counts: dict[str, int] = field(default_factory=dict)
    short_windows: Affected = field(default_factory=dict)
    future_dates: Affected = field(default_factory=dict)
    replacements: dict[str, Replacements] = field(default_factory=dict)
    values_at_entry: pl.DataFrame | None = None
    measured: Collection[str] = ()

    def analysed(self, model: str) -> Flags:
        """Mark the members whom this model analyses."""
        return self.replacements[model].called if model in self.replacements else self.draw.is_first_choice

    def values_among(self, name: str, among: str) -> pl.Series:
        """Return a variable's values among the "controls" or the "cases". A person counts once for each set."""
        return self.values[name].filter(self.is_among(name in self.measured, among))

    def is_among(self, is_measured: bool, among: str) -> Flags:
        """Mark the "controls" or the "cases" whose values of a variable count, which may include reserves."""
        is_used = [self.draw.is_first_choice, *(one.called for one in self.replacements.values() if is_measured)]
        return np.asarray(np.logical_or.reduce(is_used) & ((self.draw.rank == 0) == (among == "cases")))

    @property
    def listed_values(self) -> pl.DataFrame:
        """The values of the study's own variables."""
        return self.values.drop([name for name in self.values.columns if is_internal(name)])

    def as_sets(self, built_in: Collection[str] = ()) -> pl.DataFrame:
        """Make the table for sets.parquet. If there are reserves, it shows which of them each model used."""
        # With dates, the sets always have the index date.
        values = self.listed_values.drop({INDEX_DATE} & set(built_in) if self.spells.scale.dated else ())
        reserves, models = self.draw.is_reserve, self.replacements.items()
        marks = {} if reserves is None else {f"stands_in_{name}": model.called & reserves for name, model in models}
        return sets_table(self.draw, self.ids, self.spells.scale, values, marks)


def members_of(cohort: Cohort, draw: Draw, values: pl.DataFrame | None = None) -> Members:
    """Find the ids and the spells of a draw's members in the cohort that it was drawn from."""
    spells = replace(cohort.spells.take(draw.members), is_case=draw.rank == 0)
    return Members(draw, cohort.ids.gather(spells.row), spells, pl.DataFrame() if values is None else values)


def look_up(study: Study, population: Population, members: Members, signature: Signature | None = None) -> Members:
    """Add the members' values at their index dates. This works on any subset of the members, even parts of sets."""
    variables, spells, draw = population.covariates.variables, members.spells, members.draw
    names, assays, measured = variables.in_sets, variables.measurements(variables.in_sets), None
    if population.read_measurements is None:
        names, assays = [name for name in names if not variables.measurements([name])], []
    else:
        measured, has_row, counts = population.read_measurements(assays, spells.person)
        members = replace(members, has_row=has_row, measurement_counts=counts)
    values = population.covariates.at(spells, draw.time, [*names, *assays], measured, signature)

    rows = slice(None) if draw.is_reserve is None else np.flatnonzero(~draw.is_reserve)
    moments, baseline = (spells.take(rows), draw.time[rows]), population.cohort.baseline
    windows = {} if baseline is None else count_short_windows(study, baseline, *moments)
    row_values = values[rows] if values.width else values
    time = moments[0].start if DESIGNS[study.sampling.design].values_at_entry else moments[1]
    future = count_future_values(study, population.extract, population.cohort, variables, row_values, moments[0], time)
    names, design, cohort = values.columns, DESIGNS[study.sampling.design], population.cohort
    described = []
    if study.outcome and study.outcome.columns and cohort.outcomes:
        described += outcome_values(cohort.outcomes, list(study.outcome.columns), spells)
    first = spells
    if design.has_subcohort or design.values_at_entry:
        people = PersonFollowUp(cohort.spells)
        first = cohort.spells.take(people.first[people.position_of(spells.person)])
    if AGE in cohort.frame:
        described.append(ages(cohort.frame[AGE], first, draw.time if first is spells else first.start))
    values = pl.DataFrame([*values, *described])
    members = replace(members, values=values, short_windows=windows, future_dates=future)
    if not design.has_subcohort:
        return members
    at_entry = population.covariates.at(first, first.start, names, measured)
    return replace(members, values_at_entry=pl.DataFrame([*at_entry, *described]))


def with_reserves(members: Members, models: Iterable[ModelSpec], variables: Variables) -> Members:
    """Decide, for each model that uses measurements, which reserves replace the controls whose measurement failed."""
    if members.has_row is None:
        return members
    draw, values, replacements = members.draw, members.values, {}
    for spec in models:
        if spec.measured or variables.measurements(variable.column for variable in spec.subgroups):
            has_values = have_values(values, spec.required_measurements)
            if scanned := variables.measurements(spec.keys.each):
                # Each column of a scan has its own missing values. A measurement has failed only if it lacks them all.
                has_values &= values.select(pl.any_horizontal(pl.col(scanned).is_not_null())).to_series().to_numpy()
            call = use_reserves if spec.estimator.fits_sets else use_first_choices
            replacements[spec.name] = call(draw, members.has_row, has_values)
    if not replacements and not variables.measurements(variables.descriptive):
        warn("measurements_unused", "Name one in a formula.", "measurements")
    # Hide the measurements of unused reserves, so that someone who fits the sets in another tool does not include them.
    called = pl.Series(np.logical_or.reduce([draw.is_first_choice, *(model.called for model in replacements.values())]))
    measured = [name for name in values.columns if not is_internal(name) and variables.measurements([name])]
    if not called.all():
        values = values.with_columns(pl.when(called).then(name).alias(name) for name in measured)
    return replace(members, values=values, replacements=replacements, measured=set(measured))


def have_values(frame: pl.DataFrame, names: Iterable[str]) -> Flags:
    """Mark the rows that have a value in all of these columns."""
    marks = [np.ones(frame.height, np.bool_), *(frame[name].is_not_null().to_numpy() for name in names)]
    return np.asarray(np.logical_and.reduce(marks))
