"""A model whose cohort is in shards, and is fitted by adding up their sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from nestedcc.analysis.analysis import Analysis, Rows
from nestedcc.analysis.members import Members
from nestedcc.cohort.matching import Caliper
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.memory import Budget, within
from nestedcc.models import risk_kernels
from nestedcc.models.at_risk import AtRisk
from nestedcc.models.classification import Classes
from nestedcc.models.cox import PartialLikelihood
from nestedcc.models.estimate import estimate
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Formula
from nestedcc.models.level_summary import Telling, as_rows
from nestedcc.models.likelihood import total
from nestedcc.models.model_matrix import Design
from nestedcc.models.risk_sums import empty_cells, lay_out
from nestedcc.pipeline.inputs import Inputs, Population
from nestedcc.sharding.engines import Engine, Kept, Task
from nestedcc.sharding.members import Shards
from nestedcc.sharding.merging import heard, together
from nestedcc.sharding.shard import Prepared, Resumed, Said, with_types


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
    rates: list[tuple[Integers, Floats] | None]


class ShardedAnalysis(Analysis):
    """`population` has only the members."""

    def __init__(
        self,
        shards: Shards,
        telling: Sequence[Telling],
        budget: Budget | None,
        name: str,
        formula: Formula,
        inputs: Inputs,
        population: Population,
        members: Members,
    ) -> None:
        super().__init__(name, formula, inputs, None, population, members)
        self._shards, self._budget = shards, budget
        self._telling = {
            column: together([own[column].to_frame() for own in telling]).to_series().unique() for column in telling[0]
        }

    @cached_property
    def design(self) -> Design:
        if not self.has_cohort:
            return self._design_of_sample(self._telling.__getitem__)
        cases = self._cases.frame.select(self.formula.columns)
        frame = together([cases, as_rows([self._telling[name] for name in cases.columns])])
        self._types, rows = dict(frame.schema), np.arange(frame.height)
        return Design(self.formula, frame, rows, rows < cases.height)

    def fit_cohort(self) -> Fit:
        (kept, counts), design, likelihood = self._laid_out, self.design, self._likelihood
        found = {
            "rows": sum(own.rows for own in counts),
            "cases": 0 if likelihood is None else len(likelihood.cases),
            "rows_with_empty_value": sum(own.rows_with_empty_value for own in counts),
        }
        if likelihood is None:
            return estimate(lambda _: total([], design.width), design, found, "rate ratio", self._inference)
        likelihood.at_risk = _Elsewhere(self._shards.engine, kept, len(likelihood.leading))
        fit = estimate(likelihood, design, found, "rate ratio", self._inference)
        self._shards.engine.forget(kept)
        return fit

    def events_and_time(self, classifications: Sequence[Classes]) -> list[tuple[Integers, Floats] | None]:
        tables = zip(*(own.rates for own in self._laid_out[1]), strict=True)
        known = [[own for own in table if own is not None] for table in tables]
        return [
            (np.sum([own[0] for own in table], 0), np.sum([own[1] for own in table], 0)) if table else None
            for table in known
        ]

    @cached_property
    def _cases(self) -> Rows:
        rows = np.flatnonzero(self.spells.is_case)
        return Rows(self.members.values[rows], replace(self.spells.take(rows), row=np.arange(len(rows))))

    @cached_property
    def _likelihood(self) -> PartialLikelihood | None:
        """That of the cases alone. All that it lacks is the others at risk."""
        if not (self.is_compared and self.design.complete(self._cases.frame).any()):
            return None
        frame = with_types(self._cases.frame, self._types)
        return PartialLikelihood(frame, self.design, RiskSets(self._cases.spells), self._study.compare.ties)

    @cached_property
    def _laid_out(self) -> tuple[Kept, list[_Counts]]:
        likelihood, design = self._likelihood, self.design
        queries = (
            None if likelihood is None else _Queries(self._cases.spells.take(likelihood.leading), likelihood.centres)
        )
        task = partial(_lay_out, self.name, design, self._types if self.has_cohort else {}, queries, self._budget)
        kept, said = self._shards.engine.keep(self._shards.kept, partial(_apart, self._shards.resumed(task)), "shard")
        return kept, [own for own in heard(said) if own is not None]


def _apart(
    task: Task[Said[tuple[AtRisk | None, _Counts] | None]], k: int, kept: Prepared | None
) -> tuple[AtRisk | None, Said[_Counts | None]]:
    said = task(k, kept)
    laid_out, counts = said.value or (None, None)
    return laid_out, Said(counts, said.warnings)


def _lay_out(
    name: str,
    design: Design,
    types: dict[str, pl.DataType],
    queries: _Queries | None,
    budget: Budget | None,
    _: int,
    shard: Resumed,
) -> tuple[AtRisk | None, _Counts]:
    analysis = Analysis(name, shard.formulas[name], shard.inputs, shard.extract, shard.population, None)
    analysis.design = design
    if analysis.has_cohort:
        analysis.cohort = replace(analysis.cohort, frame=with_types(analysis.cohort.frame, types))
    rates = analysis.events_and_time(design.classifications())
    if not analysis.is_compared:
        return None, _Counts(0, 0, rates)
    frame, spells = analysis.cohort.frame, analysis.cohort.spells
    usable = design.complete_at(frame, spells.row)
    counts = _Counts(int(np.count_nonzero(usable)), int(np.count_nonzero(~usable)), rates)
    if queries is None:
        return None, counts
    # The cases of all shards mark the risk sets here, without being at risk in them.
    marks = np.ones(len(queries.spells.row), np.bool_)
    layout = lay_out(RiskSets(_marked(spells, queries.spells)), np.append(usable, ~marks), marks)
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
