"""Fit a Cox model to a cohort in shards, by adding up each shard's sums over the risk sets."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from nestedcc.analysis.cohort_model import InMemoryCohortModel, Rows
from nestedcc.analysis.cohort_rows import EventsAndTime
from nestedcc.analysis.members import Members
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.population import Population
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Floats
from nestedcc.core.memory import Budget, OverBudget, use_budget
from nestedcc.models import risk_kernels
from nestedcc.models.at_risk import AtRisk
from nestedcc.models.cox import PartialLikelihood
from nestedcc.models.estimate import estimate
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Formula
from nestedcc.models.level_summary import LevelSummary, levels_as_frame
from nestedcc.models.likelihood import sum_derivatives
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.risk_sums import arrange_rows
from nestedcc.models.row_blocks import empty_cells
from nestedcc.pipeline.inputs import Inputs
from nestedcc.reading.values import with_types
from nestedcc.sharding.engines import Dataset, Engine, Task
from nestedcc.sharding.members import ShardedCohort
from nestedcc.sharding.memory_plan import TooFewShards
from nestedcc.sharding.merging import concat_frames, values_of
from nestedcc.sharding.shard import ShardState, TaskResult, Value, level_summary


@dataclass(frozen=True)
class _Queries:
    """The risk sets that each shard must sum over.

    Attributes:
        spells: The spell of one case from each risk set, in the order of the risk sets.
        centres: The values at which each stratum's columns are centred.
    """

    spells: Spells
    centres: Floats


@dataclass(frozen=True)
class _Counts:
    """The counts of one model in one shard.

    Attributes:
        rows: The number of rows that have all of the model's values.
        rows_with_empty_value: The number of rows with a missing value.
        rates: The events and the person-time for each of the model's tables, where the cohort provides them.
    """

    rows: int
    rows_with_empty_value: int
    rates: list[EventsAndTime]


@dataclass(frozen=True)
class _ShardModel:
    """What a shard needs to know about a model, beyond the study.

    Attributes:
        name: The model's name.
        formula: Its formula, with the cut points and standard deviations of the whole sample.
        no_cohort_fit: Why it is not fitted to the cohort, if there is a reason.
        cases: The cases of all shards, if the model has values that are computed in each risk set.
    """

    name: str
    formula: Formula
    no_cohort_fit: str
    cases: Spells | None

    def on(
        self, inputs: Inputs, population: Population, types: dict[str, pl.DataType] | None = None
    ) -> InMemoryCohortModel:
        """Return the model for one shard."""
        spec = inputs.models[self.name].with_formula(self.formula)
        spec = spec.without_cohort_fit(self.no_cohort_fit) if self.no_cohort_fit else spec
        return InMemoryCohortModel(spec, population, types, self.cases)


class ShardedCohortModel:
    """A `CohortModel` for a cohort in shards. The driver holds the cases, and each shard sums over those at risk."""

    def __init__(self, spec: ModelSpec, shards: ShardedCohort, members: Members, budget: Budget | None) -> None:
        self._shards, self._budget = shards, budget
        rows = np.flatnonzero(members.spells.is_case)
        self._cases = Rows(members.values[rows], replace(members.spells.take(rows), row=np.arange(len(rows))))
        cases = self._cases.spells if spec.at_event_times else None
        self._model = _ShardModel(spec.name, spec.formula, spec.no_cohort_fit, cases)
        self.spec = spec.within_limit(self._added_rows, shards.attrition[-1].people)
        self._model = replace(self._model, no_cohort_fit=self.spec.no_cohort_fit)
        levels = [by_model[spec.name] for by_model in shards.summary.levels]
        if spec.continuous and self.spec.covers_cohort:
            levels = self._collect(partial(_summarize_levels, self._model, budget))
        self._levels = {
            name: concat_frames([shard[name].to_frame() for shard in levels]).to_series().unique() for name in levels[0]
        }
        self._types: dict[str, pl.DataType] = {}
        self._rates: list[list[EventsAndTime]] | None = None

    def model_matrix(self) -> ModelMatrix:
        cases = self._cases.frame.select(self.spec.formula.columns)
        frame = concat_frames([cases, levels_as_frame([self._levels[name] for name in cases.columns])])
        self._types, rows = dict(frame.schema), np.arange(frame.height)
        return ModelMatrix(self.spec.formula, frame, rows, rows < cases.height)

    def values_of(self, column: str) -> pl.Series:
        return self._levels[column]

    def fit(self, matrix: ModelMatrix, start: Floats | None = None) -> Fit:
        spec, cases, engine = self.spec, self._cases, self._shards.engine
        if not matrix.complete(cases.frame).any():
            counts = self._prepare_shards(matrix, None)[1]
            return estimate(lambda _: sum_derivatives([], matrix.width), matrix, counts, spec.measure, spec.inference)
        # Build the likelihood from the cases alone, and then replace its sums over the risk sets with the shards' sums.
        frame = with_types(cases.frame, self._types)
        likelihood = PartialLikelihood(frame, matrix, RiskSets(cases.spells), spec.study.compare.ties)
        queries = _Queries(cases.spells.take(likelihood.leading), likelihood.centres)
        at_risk, counts = self._prepare_shards(matrix, queries)
        likelihood.at_risk = _DistributedSums(engine, at_risk, len(likelihood.leading))
        counts["cases"] = len(likelihood.cases)
        fit = estimate(likelihood, matrix, counts, spec.measure, replace(spec.inference, start=start))
        engine.unpersist(at_risk)
        return fit

    def events_and_time(self, matrix: ModelMatrix) -> list[EventsAndTime]:
        if self._rates is None:
            self._prepare_shards(matrix, None)
        tables = [[part for part in table if part is not None] for table in zip(*self._rates or (), strict=True)]
        return [
            (np.sum([events for events, _ in table], 0), np.sum([time for _, time in table], 0)) if table else None
            for table in tables
        ]

    def _prepare_shards(self, matrix: ModelMatrix, queries: _Queries | None) -> tuple[Dataset, dict[str, int]]:
        """Build and persist each shard's model matrix, and count its rows.

        The same pass computes the events and the person-time. Without `queries`, no matrices are built.
        """
        shards = self._shards
        task = shards.as_task(partial(_prepare_shard, self._model, matrix, self._types, queries, self._budget))
        with self._more_shards_if_over_budget():
            at_risk, results = shards.engine.persist(shards.states, partial(_split_result, task), "shard")
        counts = [part for part in values_of(results) if part is not None]
        self._rates = [part.rates for part in counts]
        rows, incomplete = sum(part.rows for part in counts), sum(part.rows_with_empty_value for part in counts)
        return at_risk, {"rows": rows, "cases": 0, "rows_with_empty_value": incomplete}

    def _added_rows(self, limit: int) -> int:
        """Count the rows that continuous variables add to all the shards. Each shard stops once past the limit."""
        return sum(self._collect(partial(_count_added_rows, self._model, limit)))

    def _collect(self, function: Callable[[int, Inputs, Population], Value]) -> list[Value]:
        """Run a function on each shard that has anyone at risk, and return its results."""
        with self._more_shards_if_over_budget():
            results = self._shards.engine.collect(self._shards.states, self._shards.as_task(function), "shard")
        return [value for value in values_of(results) if value is not None]

    @contextmanager
    def _more_shards_if_over_budget(self) -> Iterator[None]:
        try:
            yield
        except OverBudget as error:
            raise TooFewShards(self._shards.task_spec.shards, error) from None


def _count_added_rows(model: _ShardModel, limit: int, _: int, inputs: Inputs, population: Population) -> int:
    return model.on(inputs, population).added_rows(limit)


def _summarize_levels(
    model: _ShardModel, budget: Budget | None, _: int, inputs: Inputs, population: Population
) -> LevelSummary:
    with use_budget(budget):
        return level_summary(model.on(inputs, population))


def _split_result(
    task: Task[TaskResult[tuple[AtRisk | None, _Counts] | None]], k: int, state: ShardState | None
) -> tuple[AtRisk | None, TaskResult[_Counts | None]]:
    """Run `task`, and split its result into the rows to persist and the counts to send to the driver."""
    result = task(k, state)
    at_risk, counts = result.value or (None, None)
    return at_risk, TaskResult(counts, result.warnings)


def _prepare_shard(
    shard_model: _ShardModel,
    matrix: ModelMatrix,
    types: dict[str, pl.DataType],
    queries: _Queries | None,
    budget: Budget | None,
    _: int,
    inputs: Inputs,
    population: Population,
) -> tuple[AtRisk | None, _Counts]:
    """Count one shard's rows of a model and, with `queries`, prepare them for summing over the risk sets."""
    model = shard_model.on(inputs, population, types)
    rates = model.events_and_time(matrix)
    if not model.spec.is_compared:
        return None, _Counts(0, 0, rates)
    frame, spells = model.rows.frame, model.rows.spells
    usable = matrix.complete_at(frame, spells.row)
    counts = _Counts(int(np.count_nonzero(usable)), int(np.count_nonzero(~usable)), rates)
    if queries is None:
        return None, counts
    # The cases of all shards are appended only to define the risk sets. They do not count as being at risk here.
    is_query = np.ones(len(queries.spells.row), np.bool_)
    layout = arrange_rows(RiskSets(spells.with_cases(queries.spells)), np.append(usable, ~is_query), is_query)
    if not len(layout.spells):
        return None, counts
    with use_budget(budget):
        compact = matrix.compact_matrix(frame, spells.row[layout.spells], layout.stratum, queries.centres)
    return AtRisk(compact, layout.blocks, len(is_query)), counts


@dataclass(frozen=True)
class _DistributedSums:
    """The sums over the people at risk, computed in each shard and then added up. It implements `Sums`.

    Attributes:
        engine: The engine that holds the shards.
        at_risk: Each shard's `AtRisk`, or None for a shard with no one at risk.
        risk_sets: The number of risk sets.
    """

    engine: Engine
    at_risk: Dataset
    risk_sets: int

    def sums(self, coef: Floats) -> Floats:
        return self.engine.map_reduce(self.at_risk, partial(_sums, self.risk_sets, coef), _merge_sums)

    def squares(self, coef: Floats, hazard: Floats) -> Floats:
        return self.engine.map_reduce(self.at_risk, partial(_squares, coef, hazard), np.add)

    def third_moments(self, coef: Floats, hazard: Floats, matrix: Floats) -> Floats:
        return self.engine.map_reduce(self.at_risk, partial(_third_moments, coef, hazard, matrix), np.add)


def _sums(risk_sets: int, coef: Floats, _: int, rows: AtRisk | None) -> Floats:
    """Compute one shard's sums for each risk set."""
    return empty_cells(risk_sets, len(coef)) if rows is None else rows.sums(coef)


def _squares(coef: Floats, hazard: Floats, _: int, rows: AtRisk | None) -> Floats:
    """Compute one shard's part of X' diag(u) X, for the information matrix."""
    return np.zeros((len(coef), len(coef))) if rows is None else rows.squares(coef, hazard)


def _third_moments(coef: Floats, hazard: Floats, matrix: Floats, _: int, rows: AtRisk | None) -> Floats:
    """Compute one shard's part of the gradient of Firth's penalty."""
    return np.zeros(len(coef)) if rows is None else rows.third_moments(coef, hazard, matrix)


def _merge_sums(sums: Floats, cells: Floats) -> Floats:
    """Add one shard's sums (`cells`) to the running `sums`, in place."""
    risk_kernels.merge(cells, np.arange(len(cells)), sums)
    return sums
