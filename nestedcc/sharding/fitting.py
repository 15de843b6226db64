"""A model whose cohort is in shards, and is fitted by adding up their sums."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from nestedcc.analysis.cohort_model import EventsAndTime, InMemoryCohortModel, Rows
from nestedcc.analysis.members import Members
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.population import Population
from nestedcc.cohort.matching import Caliper
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Floats
from nestedcc.core.memory import Budget, OverBudget, within
from nestedcc.models import risk_kernels
from nestedcc.models.at_risk import AtRisk
from nestedcc.models.cox import PartialLikelihood
from nestedcc.models.estimate import estimate
from nestedcc.models.fit import Fit
from nestedcc.models.level_summary import as_rows
from nestedcc.models.likelihood import total
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.risk_sums import arrange_rows, empty_cells
from nestedcc.pipeline.inputs import Inputs
from nestedcc.reading.values import with_types
from nestedcc.sharding.engines import Engine, Kept, Task
from nestedcc.sharding.members import Shards
from nestedcc.sharding.memory_plan import TooFewShards
from nestedcc.sharding.merging import concat_frames, values_of
from nestedcc.sharding.shard import Prepared, TaskResult


@dataclass(frozen=True)
class _Queries:
    """A case from each risk set, in their order, and each stratum's centre."""

    spells: Spells
    centres: Floats


@dataclass(frozen=True)
class _Counts:
    """`rates` has the events and the time of each of the model's tables, where the cohort gives them."""

    rows: int
    rows_with_empty_value: int
    rates: list[EventsAndTime]


class ShardedCohortModel:
    """A `CohortModel` of a cohort in shards. The driver has the cases, and each shard sums over its people at risk."""

    def __init__(self, spec: ModelSpec, shards: Shards, members: Members, budget: Budget | None) -> None:
        self._spec, self._shards, self._budget = spec, shards, budget
        levels = [by_model[spec.name] for by_model in shards.whole.levels]
        self._levels = {
            name: concat_frames([one[name].to_frame() for one in levels]).to_series().unique() for name in levels[0]
        }
        rows = np.flatnonzero(members.spells.is_case)
        self._cases = Rows(members.values[rows], replace(members.spells.take(rows), row=np.arange(len(rows))))
        self._types: dict[str, pl.DataType] = {}
        self._rates: list[list[EventsAndTime]] | None = None

    def model_matrix(self) -> ModelMatrix:
        cases = self._cases.frame.select(self._spec.formula.columns)
        frame = concat_frames([cases, as_rows([self._levels[name] for name in cases.columns])])
        self._types, rows = dict(frame.schema), np.arange(frame.height)
        return ModelMatrix(self._spec.formula, frame, rows, rows < cases.height)

    def values_of(self, column: str) -> pl.Series:
        return self._levels[column]

    def fit(self, matrix: ModelMatrix) -> Fit:
        spec, cases, engine = self._spec, self._cases, self._shards.engine
        if not matrix.complete(cases.frame).any():
            counts = self._prepare_shards(matrix, None)[1]
            return estimate(lambda _: total([], matrix.width), matrix, counts, spec.measure, spec.inference)
        # This is the likelihood of the cases alone. All that it lacks is the others at risk.
        frame = with_types(cases.frame, self._types)
        likelihood = PartialLikelihood(frame, matrix, RiskSets(cases.spells), spec.study.compare.ties)
        kept, counts = self._prepare_shards(matrix, _Queries(cases.spells.take(likelihood.leading), likelihood.centres))
        likelihood.at_risk = _Elsewhere(engine, kept, len(likelihood.leading))
        fit = estimate(likelihood, matrix, counts | {"cases": len(likelihood.cases)}, spec.measure, spec.inference)
        engine.forget(kept)
        return fit

    def events_and_time(self, matrix: ModelMatrix) -> list[EventsAndTime]:
        if self._rates is None:
            self._prepare_shards(matrix, None)
        tables = [[part for part in table if part is not None] for table in zip(*self._rates or (), strict=True)]
        return [
            (np.sum([one[0] for one in table], 0), np.sum([one[1] for one in table], 0)) if table else None
            for table in tables
        ]

    def _prepare_shards(self, matrix: ModelMatrix, queries: _Queries | None) -> tuple[Kept, dict[str, int]]:
        """Build each shard's rows of the model and count them. The same pass gives the events and the time at risk."""
        shards, task = (
            self._shards,
            partial(_prepare_shard, self._spec.name, matrix, self._types, queries, self._budget),
        )
        try:
            kept, results = shards.engine.keep(shards.kept, partial(_apart, shards.resumed(task)), "shard")
        except OverBudget as error:
            raise TooFewShards(shards.task_spec.shards, error) from None
        counts = [one for one in values_of(results) if one is not None]
        self._rates = [one.rates for one in counts]
        rows, incomplete = sum(one.rows for one in counts), sum(one.rows_with_empty_value for one in counts)
        return kept, {"rows": rows, "cases": 0, "rows_with_empty_value": incomplete}


def _apart(
    task: Task[TaskResult[tuple[AtRisk | None, _Counts] | None]], k: int, kept: Prepared | None
) -> tuple[AtRisk | None, TaskResult[_Counts | None]]:
    result = task(k, kept)
    laid_out, counts = result.value or (None, None)
    return laid_out, TaskResult(counts, result.warnings)


def _prepare_shard(
    name: str,
    design: ModelMatrix,
    types: dict[str, pl.DataType],
    queries: _Queries | None,
    budget: Budget | None,
    _: int,
    inputs: Inputs,
    population: Population,
) -> tuple[AtRisk | None, _Counts]:
    model = InMemoryCohortModel(inputs.models[name], population, types)
    rates = model.events_and_time(design)
    if not model.spec.is_compared:
        return None, _Counts(0, 0, rates)
    frame, spells = model.rows.frame, model.rows.spells
    usable = design.complete_at(frame, spells.row)
    counts = _Counts(int(np.count_nonzero(usable)), int(np.count_nonzero(~usable)), rates)
    if queries is None:
        return None, counts
    # The cases of all shards mark the risk sets here, without being at risk in them.
    marks = np.ones(len(queries.spells.row), np.bool_)
    layout = arrange_rows(RiskSets(_marked(spells, queries.spells)), np.append(usable, ~marks), marks)
    if not len(layout.spells):
        return None, counts
    with within(budget):
        matrix = design.compact_matrix(frame, spells.row[layout.spells], layout.stratum, queries.centres)
    return AtRisk(matrix, layout.shards, len(marks)), counts


def _marked(spells: Spells, cases: Spells) -> Spells:
    """The spells as no cases, and then the cases."""
    names = ("row", "person", "start", "stop", "on_entry", "stratum")
    both = {name: np.append(getattr(spells, name), getattr(cases, name)) for name in names}
    calipers = [
        Caliper(np.append(own.values, other.values), own.width)
        for own, other in zip(spells.calipers, cases.calipers, strict=True)
    ]
    is_case = np.arange(len(both["row"])) >= len(spells.row)
    return Spells(**both, is_case=is_case, calipers=calipers, scale=Scale(spells.scale.dated, None))


class _Elsewhere:
    """Those at risk, in their shards."""

    def __init__(self, engine: Engine, kept: Kept, queries: int) -> None:
        self._engine, self._kept, self._queries = engine, kept, queries

    def sums(self, coef: Floats) -> Floats:
        return self._engine.total(self._kept, partial(_sums, self._queries, coef), _with_cells)

    def squares(self, coef: Floats, hazard: Floats) -> Floats:
        return self._engine.total(self._kept, partial(_squares, coef, hazard), np.add)


def _sums(queries: int, coef: Floats, _: int, rows: AtRisk | None) -> Floats:
    return empty_cells(queries, len(coef)) if rows is None else rows.sums(coef)


def _squares(coef: Floats, hazard: Floats, _: int, rows: AtRisk | None) -> Floats:
    return np.zeros((len(coef), len(coef))) if rows is None else rows.squares(coef, hazard)


def _with_cells(sums: Floats, cells: Floats) -> Floats:
    risk_kernels.merge(cells, np.arange(len(cells)), sums)
    return sums
