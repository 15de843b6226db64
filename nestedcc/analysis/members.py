"""The members' values at their index dates, and who among them each model analyses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from nestedcc.cohort.extract import Extract
from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import counted
from nestedcc.exposures.look_back import question_future_dates, question_windows
from nestedcc.models.formula import Formula
from nestedcc.pipeline.inputs import Inputs, Population
from nestedcc.sampling.draw import Draw
from nestedcc.sampling.reserves import StandIns, call_no_reserves, call_reserves
from nestedcc.study.designs import estimator_of


@dataclass(frozen=True)
class Members:
    """`stand_ins` has an entry for each model that uses measurements. The last two go into the manifest."""

    draw: Draw
    values: pl.DataFrame
    stand_ins: dict[str, StandIns]
    short_windows: dict[str, dict[str, int]]
    tables: dict[str, Any]

    def analysed(self, model: str) -> Flags:
        return self.stand_ins[model].called if model in self.stand_ins else self.draw.is_first_choice

    def marks(self) -> dict[str, Flags]:
        """Columns for the sets that show which reserves each model took."""
        if self.draw.is_reserve is None:
            return {}
        return {f"stands_in_{model}": found.called & self.draw.is_reserve for model, found in self.stand_ins.items()}


@dataclass(frozen=True)
class LookedUp:
    """With measurements, `has_row` says which members have any."""

    values: pl.DataFrame
    has_row: Flags | None
    short_windows: dict[str, dict[str, int]]
    tables: dict[str, Any]


def describe_members(
    inputs: Inputs, extract: Extract, population: Population, draw: Draw, formulas: Mapping[str, Formula]
) -> Members:
    return with_stand_ins(inputs, formulas, draw, look_up(inputs, extract, population, draw))


def look_up(inputs: Inputs, extract: Extract, population: Population, draw: Draw) -> LookedUp:
    """This needs no whole sets."""
    study, variables, cohort = inputs.study, inputs.variables, population.cohort
    spells, names = cohort.spells.take(draw.members), variables.in_sets
    inputs.read_exposures(names, spells.person)
    tables, has_row = {}, None
    if inputs.measurements is None:
        values = population.covariates.at(
            spells, draw.time, [name for name in names if not variables.measurements([name])]
        )
    else:
        assays = variables.measurements(names)
        measured, has_row, tables["measurements"] = inputs.measurements.read(
            assays, inputs.uses, inputs.table.linker, spells.person
        )
        values = population.covariates.at(spells, draw.time, [*names, *assays], measured)

    chosen = slice(None) if draw.is_reserve is None else np.flatnonzero(~draw.is_reserve)
    looked_at = (spells.take(chosen), draw.time[chosen], draw.rank[chosen] == 0)
    short_windows = {} if cohort.baseline is None else question_windows(study, cohort.baseline, *looked_at)
    question_future_dates(extract, study.dates, variables, values[chosen] if values.width else values, *looked_at)
    return LookedUp(values, has_row, short_windows, tables)


def with_stand_ins(inputs: Inputs, formulas: Mapping[str, Formula], draw: Draw, found: LookedUp) -> Members:
    if found.has_row is None:
        return Members(draw, found.values, {}, found.short_windows, found.tables)
    values, stand_ins = _with_reserves(inputs, formulas, draw, found.values, found.has_row)
    return Members(draw, values, stand_ins, found.short_windows, found.tables)


def _with_reserves(
    inputs: Inputs, formulas: Mapping[str, Formula], draw: Draw, values: pl.DataFrame, has_row: Flags
) -> tuple[pl.DataFrame, dict[str, StandIns]]:
    stand_ins, variables, study = {}, inputs.variables, inputs.study
    for model, formula in formulas.items():
        if own := [name for name in formula.columns if variables.measurements([name])]:
            has_values = values.select(pl.all_horizontal(pl.col(own).is_not_null())).to_series().to_numpy()
            is_by_sets = estimator_of(study.models[model], study.sampling) in ("conditional", "logistic")
            stand_ins[model] = (call_reserves if is_by_sets else call_no_reserves)(draw, has_row, has_values)
    if not stand_ins:
        warn("No model uses a column of [measurements]. Name one in a formula.")
    # Whoever fits the sets in another tool must not be handed the reserves who just happen to be measured.
    called = pl.Series(np.logical_or.reduce([draw.is_first_choice, *(found.called for found in stand_ins.values())]))
    withheld = [name for name in values.columns if variables.measurements([name])]
    return values.with_columns(pl.when(called).then(name).alias(name) for name in withheld), stand_ins


def to_pull_next(members: Members, sets: pl.DataFrame) -> pl.DataFrame:
    """The rows of the sets whose measurements some model still waits for."""
    waiting = np.logical_or.reduce(
        [np.zeros(sets.height, np.bool_), *(found.to_pull for found in members.stand_ins.values())]
    )
    if len(rows := sets.filter(waiting)):
        strays, question = members.tables["measurements"]["not_in_a_set"], ""
        if strays:
            question = (
                f" But they have {counted(strays, 'row')} for people in no set. If the data or the seed have changed "
                "since the sample was drawn, name its folder as sets under [sampling]."
            )
        warn(
            f"The measurements lack a row for {counted(rows['person_id'].n_unique(), 'person', 'people')} whom the "
            "analysis needs, so the estimates are provisional. pull_list_next.csv says whom to pull. For a sample "
            f"that cannot be had, add a row with empty values.{question}"
        )
    return rows
