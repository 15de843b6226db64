"""Compute a model's results for the whole cohort: the full-cohort fit, and the events and person-time by level."""

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any, Protocol, cast

import numpy as np
import polars as pl

from nestedcc.analysis.cohort_rows import CohortRows, EventsAndTime, events_and_time
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.population import Population
from nestedcc.analysis.second_outcome import count_later_events, for_other_event
from nestedcc.cohort.event_times import EventTimes
from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.caching import cached
from nestedcc.core.errors import InputError
from nestedcc.core.memory import claim
from nestedcc.core.threads import in_parallel
from nestedcc.exposures.pieces import added_rows_limit
from nestedcc.models.cox import clustered, fit_cox
from nestedcc.models.estimate import Inference
from nestedcc.models.fit import Fit
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.unconditional import fit_unconditional
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.values import is_dated, with_types
from nestedcc.study.durations import DAYS_IN_A_YEAR
from nestedcc.study.schema import with_cohort

# The memory for a row of a cohort fit, and for each of its values.
_ROW_BYTES, _VALUE_BYTES = 130, 20


@dataclass(frozen=True)
class Rows:
    """Spells within which a model's values are constant, and the frame of those values. `spells.row` indexes it."""

    frame: pl.DataFrame
    spells: Spells


class CohortModel(Protocol):
    """The operations that a model needs on the whole cohort, wherever it is held. Each backend implements them.

    Its `spec` says whether the model is fitted to the cohort, now that the amount of work is known.
    """

    @property
    def spec(self) -> ModelSpec: ...

    def model_matrix(self) -> ModelMatrix:
        """Build the model matrix from everyone's values. This is possible only if the model `covers_cohort`."""

    def values_of(self, column: str) -> pl.Series:
        """Return values from a column of the cohort, including each of its levels at least once."""

    def fit(self, matrix: ModelMatrix, start: Floats | None = None) -> Fit:
        """Fit the model to the whole cohort. `start` is as in `Inference`."""

    def events_and_time(self, matrix: ModelMatrix) -> list[EventsAndTime]:
        """Count the events and the time at risk for each of the model's categorical variables."""


@dataclass(frozen=True)
class NoCohort:
    """The `CohortModel` of a model that uses no cohort. Its levels come from the members' `values`."""

    spec: ModelSpec
    values: pl.DataFrame

    def values_of(self, column: str) -> pl.Series:
        # As in `nestedcc fit`, the levels are those of the rows that the model can use.
        return self.values.drop_nulls(self.spec.formula.required)[column]

    def events_and_time(self, matrix: ModelMatrix) -> list[EventsAndTime]:
        return [None] * len(matrix.classifications())

    def model_matrix(self) -> ModelMatrix:
        raise AssertionError("A model without a cohort does not cover one.")

    def fit(self, matrix: ModelMatrix, start: Floats | None = None) -> Fit:
        raise AssertionError("A model without a cohort is not compared with one.")


class InMemoryCohortModel:
    """A `CohortModel` for a population that is in memory.

    If the population is one shard, `types` has the column types that all the shards must use, and `cases` has the
    cases of all of them.

    Attributes:
        spells: The spells at risk of the model's outcome.
        events_not_counted: How many people have the model's own `event` only after the study's outcome.
    """

    def __init__(
        self,
        spec: ModelSpec,
        population: Population,
        types: Mapping[str, pl.DataType] | None = None,
        cases: Spells | None = None,
    ) -> None:
        self.spec, self.population, self._types, spells = spec, population, types or {}, population.cohort.spells
        self.events_not_counted, self._cases = 0, cases
        if spec.keys.event is not None:
            event = population.extract.other_events[f"{spec.key}.event"]
            spells = for_other_event(population.cohort, event)
            study = with_cohort(spec.study, "event")
            self.events_not_counted = count_later_events(study, population.cohort, event, spells)
        self.spells = replace(spells, calipers=[]) if spec.estimator.breaks_matching else spells

    def with_spec(self, spec: ModelSpec) -> "InMemoryCohortModel":
        """Return a copy with the same spells, whose `rows_over_time` are for another formula."""
        model = copy(self)
        model.spec = spec
        return model

    def without_oversized_cohort_fit(self) -> "InMemoryCohortModel":
        """Leave out the cohort fit if it would need too many rows, and return the model."""
        self.spec = self.spec.within_limit(self.added_rows, self.population.attrition[-1].people)
        return self

    def added_rows(self, limit: int, spells: Spells | None = None) -> int:
        """Count the rows that continuous variables add to the spells, or to the cohort. Stop once past the limit."""
        spec, spells = self.spec, spells or self.spells
        rows = self.population.splitter.count_splits(spells, spec.continuous, spec.formula.breaks, limit)
        return rows + (self._event_times(spells).count(limit - rows) if spec.at_event_times else 0)

    @cached
    def rows(self) -> Rows:
        """The rows of the whole cohort. Unless the model `covers_cohort`, they have only the cohort's own columns."""
        frame = self.population.cohort.frame
        if self._needs_pieces:
            frame = self.shared.values(self.spec.formula.columns)
        return Rows(self._typed(frame) if self.spec.covers_cohort else frame, self.shared.spells)

    @cached
    def shared(self) -> CohortRows:
        """The part of `rows` that does not depend on the formula. It is that of the previous model, if possible."""
        spec, latest, covariates = self.spec, self.population.latest_rows, self.population.covariates
        if (key := (spec.rows_key, self._needs_pieces)) not in latest:
            latest.clear()
            spells = PersonFollowUp(self.spells).at_entry() if spec.regression.per_person else self.spells
            if self._needs_pieces:
                latest[key] = CohortRows(self._split(spells)[0], covariates)
            else:
                latest[key] = CohortRows(spells, None)
        return latest[key]

    @cached
    def risk_sets(self) -> RiskSets:
        """The risk sets of `rows`, for the full-cohort Cox fit."""
        spells = self.rows.spells
        if self.spec.design.has_subcohort:
            # In a case-cohort study, match defines the sampling strata, and does not stratify the baseline hazard.
            return RiskSets(replace(spells, stratum=np.zeros_like(spells.stratum)))
        return self.population.risk_sets if spells is self.population.cohort.spells else self.shared.risk_sets

    @property
    def _needs_pieces(self) -> bool:
        """Whether the cohort's own frame lacks some of the values, or has too few rows to give each spell its own."""
        spec = self.spec
        has_own_rows = spec.regression.per_person or not self.population.is_split
        return spec.covers_cohort and not (has_own_rows and spec.variables.are_columns(spec.formula.columns))

    def rows_over_time(self, spells: Spells, measured: pl.DataFrame | None) -> Rows:
        """Split these spells wherever one of the model's values changes. `measured` has a row for each spell."""
        covariates, names = self.population.covariates, self.spec.formula.columns
        if self.added_rows(limit := added_rows_limit(self.population.attrition[-1].people), spells) > limit:
            raise InputError(f'With estimator = "{self.spec.estimator_name}", {self.spec.too_many_rows}.')
        pieces, parent = self._split(spells)
        frame = covariates.of_pieces(pieces, names, None if measured is None else measured[parent])
        return Rows(self._typed(frame), replace(pieces, row=np.arange(frame.height)))

    def model_matrix(self) -> ModelMatrix:
        spells = self.rows.spells
        matrix = ModelMatrix(self.spec.formula, self.rows.frame, spells.row, spells.is_case)
        matrix.check_size(len(spells.row) if self.spec.is_compared else 0)
        return matrix

    def values_of(self, column: str) -> pl.Series:
        cohort = self.population.cohort
        is_followed = np.zeros(cohort.frame.height, np.bool_)
        is_followed[cohort.spells.row] = True
        return cohort.frame[column].filter(is_followed)

    def fit(self, matrix: ModelMatrix, start: Floats | None = None) -> Fit:
        return cast(Fit, resolve_name(self.spec.regression.fit)(self, matrix, start))

    def events_and_time(self, matrix: ModelMatrix) -> list[EventsAndTime]:
        """Count the events and the time at risk for each of the model's categorical variables.

        If the model `covers_cohort`, only rows with no missing value in the model are counted.
        """
        spec, frame, spells, tables = self.spec, self.rows.frame, self.rows.spells, self.shared.tables
        required = frozenset(name for name in spec.formula.required if spec.covers_cohort and frame[name].has_nulls())
        keys: list[Hashable] = [(required, *classes.variables, *classes.levels) for classes in matrix.classifications()]
        in_cohort = {
            key: classes
            for key, classes in zip(keys, matrix.classifications(), strict=True)
            if spec.variables.are_columns(classes.columns)
            or (spec.covers_cohort and not set(classes.columns) & set(spec.at_event_times))
        }
        if missing := [key for key in in_cohort if key not in tables]:
            length = PersonFollowUp(self.spells).lengths() if spec.regression.per_person else spells.length
            time = np.bincount(spells.row, length, frame.height).astype(np.float64, copy=False)
            cases = np.zeros(frame.height, np.bool_)
            cases[spells.row[spells.is_case]] = True
            is_counted = matrix.complete(frame) if required else np.ones(frame.height, np.bool_)
            counted = in_parallel(lambda key: events_and_time(in_cohort[key], frame, is_counted, cases, time), missing)
            tables |= dict(zip(missing, counted, strict=True))
        return [tables[key] if key in in_cohort else None for key in keys]

    def _split(self, spells: Spells) -> tuple[Spells, Integers]:
        """Split spells so that each piece has the model's values at every event time in it."""
        formula, times = self.spec.formula, []
        if self.spec.continuous:
            rows = self.added_rows(2**62, spells)
            claim("values that change continuously", rows * (_ROW_BYTES + _VALUE_BYTES * len(formula.columns)))
            times = [self._event_times(spells).by_person()] if self.spec.at_event_times else []
        return self.population.splitter.split(spells, formula.columns, formula.breaks, times)

    def _event_times(self, spells: Spells) -> EventTimes:
        if not self.spec.is_stratified:
            spells = replace(spells, stratum=np.zeros_like(spells.stratum))
        return EventTimes(spells, self._cases or spells.take(np.flatnonzero(spells.is_case)))

    def _typed(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Convert the columns to their types in the model. A date that is added as a term is converted to years."""
        columns = [dates_or_numbers(frame[name], "caliper") for name in self.spec.added_terms]
        return with_types(frame, self._types).with_columns(
            pl.Series(column.name, as_numbers(column) / (DAYS_IN_A_YEAR if is_dated(column) else 1), nan_to_null=True)
            for column in columns
        )


def cox(model: InMemoryCohortModel, matrix: ModelMatrix, start: Floats | None) -> Fit:
    """Fit a Cox model, with the same risk sets from which the sample was drawn."""
    spec, variance = model.spec, None
    if spec.estimator.breaks_matching:
        # A weighted fit has a robust variance, so its efficiency must be measured against a robust variance.
        variance = clustered(model.rows.spells.person)
    inference = replace(spec.inference, model_based=True, start=start)
    ties, arrange = spec.study.compare.ties, model.shared.arrange
    return fit_cox(model.rows.frame, matrix, model.risk_sets, ties, inference, None, variance, arrange)


def logistic(model: InMemoryCohortModel, matrix: ModelMatrix, start: Floats | None, **poisson: Any) -> Fit:
    """Fit a logistic model with an intercept for each stratum or, given a `time` at risk, a Poisson model."""
    frame, spells, wald = model.rows.frame, model.rows.spells, Inference(model.spec.keys.level, start=start)
    measure = model.spec.measure
    return fit_unconditional(frame, matrix, spells.row, spells.stratum, spells.is_case, measure, wald, **poisson)


def poisson(model: InMemoryCohortModel, matrix: ModelMatrix, start: Floats | None) -> Fit:
    """Fit a Poisson model of the rate."""
    return logistic(model, matrix, start, time=model.rows.spells.length)


def risk(model: InMemoryCohortModel, matrix: ModelMatrix, start: Floats | None) -> Fit:
    """Fit a log-linear model of the risk, with a robust variance.

    It uses the Poisson estimating equations. Unlike the binomial equations, they always have a solution.
    """
    people = len(model.rows.spells.row)
    return logistic(model, matrix, start, time=np.ones(people), cluster=np.arange(people))
