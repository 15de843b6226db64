"""One shard of people, through the same stages as a whole cohort."""

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import polars as pl

from nestedcc.analysis.cohort_model import InMemoryCohortModel, Rows
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.population import Population
from nestedcc.cohort.attrition import Step
from nestedcc.cohort.dated import Records
from nestedcc.cohort.extract import Extract
from nestedcc.cohort.people import People
from nestedcc.cohort.spells import Cohort
from nestedcc.core.arrays import Integers
from nestedcc.core.diagnostics import Diagnostic, collect_warnings, under_key
from nestedcc.core.errors import amend_errors
from nestedcc.exposures.covariates import Covariates
from nestedcc.models.level_summary import LevelSummary, summarize_levels
from nestedcc.pipeline.inputs import Inputs, follow_up
from nestedcc.reading.inference.date_rules import DateReading
from nestedcc.reading.inference.number_rules import NumberReading
from nestedcc.reading.values import is_all_missing, with_types
from nestedcc.sharding.partitioning import Share, unpacked, with_packets
from nestedcc.study.schema import in_folder, read_as

Value = TypeVar("Value")


@dataclass(frozen=True)
class TaskResult(Generic[Value]):
    """What a task found, and what it would have warned of."""

    value: Value
    warnings: list[Diagnostic]


@dataclass(frozen=True)
class TaskSpec:
    """All that a shard needs to know of the study, wherever it runs. Its tables go by their keys."""

    keys: dict[str, Any]
    reading: dict[str, Any]
    homes: dict[str, str | None]
    likenesses: dict[str, Share]
    is_run: bool
    shards: int

    def inputs(self, shares: Mapping[str, Share]) -> Inputs:
        sources = {self.homes[key]: own for key, own in (self.likenesses | dict(shares)).items()}
        study = read_as(in_folder(self.keys, Path(), None), sources=sources, **self.reading)
        with collect_warnings(log=False):
            return Inputs(study, fits_models=self.is_run, measured=self.is_run)

    @contextmanager
    def at_work(self, k: int) -> Iterator[list[Diagnostic]]:
        """Hold back the warnings of shard k for the driver, and name the shard in any error."""
        suffix = f" (Any count or row number is within shard {k + 1} of {self.shards}.)"
        with amend_errors(after=suffix), collect_warnings(log=False) as warnings:
            yield warnings


@dataclass(frozen=True)
class Prepared:
    """What is kept of a shard between rounds."""

    extract: Extract
    people: People
    records: dict[str, Records]
    cohort: Cohort
    in_pieces: bool
    measurements: dict[str, Share]


@dataclass
class ShardSummary:
    """What the driver learns of a shard. `strata` has each one's matching values; `sizes` its number, spells and cases.

    `strays` counts the rows of each table if the shard has no people.
    """

    strays: dict[str, int] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    tallies: dict[str, Any] = field(default_factory=dict)
    conversions: dict[str, dict[str, DateReading | NumberReading]] = field(default_factory=dict)
    types: dict[str, pl.DataType] = field(default_factory=dict)
    id_type: pl.DataType | None = None
    scale: tuple[bool, float] | None = None
    widths: list[float] = field(default_factory=list)
    strata: pl.DataFrame = field(default_factory=pl.DataFrame)
    sizes: Integers = field(default_factory=lambda: np.empty((0, 3), np.int64))
    level_summaries: dict[str, LevelSummary] = field(default_factory=dict)


def prepare(task_spec: TaskSpec, k: int, packets: list[bytes]) -> tuple[Prepared | None, TaskResult[ShardSummary]]:
    """Read the shard, and apply the rules of time. Nothing is kept of one in which no one is at risk."""
    shares = with_packets(task_spec.likenesses, [pickle.loads(packets.pop()) for _ in range(len(packets))][::-1])
    if not shares["cohort"].packets:
        strays = {key: sum(unpacked(own[2]).height for own in share.packets) for key, share in shares.items()}
        return None, TaskResult(ShardSummary(strays=strays), [])
    with task_spec.at_work(k) as warnings:
        inputs = task_spec.inputs(shares)
        extract = inputs.read()
        population = follow_up(inputs, extract)
        cohort, spells = population.cohort, population.cohort.spells
        inputs.read_exposures(list(inputs.study.exposures), spells.person)
        measurements = {key: own for key, own in shares.items() if key == "measurements"}
        for share in (own for key, own in shares.items() if key not in measurements):
            share.packets = ()
        summary = ShardSummary(
            steps=cohort.attrition,
            tallies={key: own.tally for key, own in inputs.tables.items() if own.tally is not None},
            conversions={key: table.conversions for key, table in inputs.tables.items()},
            types={own.name: own.dtype for own in extract.frame if not is_all_missing(own)},
            id_type=cohort.ids.dtype,
        )
        if not len(spells.row):
            summary.strays = {
                key: sum(unpacked(own[2]).height for own in share.packets) for key, share in measurements.items()
            }
            return None, TaskResult(summary, warnings)
        summary.scale, summary.widths = (
            (spells.scale.dated, spells.scale.magnitude),
            [own.width for own in spells.calipers],
        )
        sizes = np.bincount(spells.stratum)
        a_spell, numbers = np.zeros(len(sizes), np.int64), np.flatnonzero(sizes)
        a_spell[spells.stratum] = np.arange(len(spells.row))
        some = spells.take(a_spell[numbers])
        summary.strata = population.covariates.at(some, some.stop, inputs.study.sampling.match)
        cases = np.bincount(spells.stratum[spells.is_case], minlength=len(sizes))
        summary.sizes = np.column_stack([numbers, sizes[numbers], cases[numbers]])
        for name, spec in inputs.models.items():
            with under_key(spec.key):
                summary.level_summaries[name] = _level_summary(spec, InMemoryCohortModel(spec, population).rows)
    people, records = inputs.table.linked().people, inputs.table.registry.records
    if not inputs.study.dates:
        # Only a look for dates in the future needs the columns as they were given.
        extract = replace(extract, given=extract.given.clear())
    return Prepared(extract, people, records, cohort, population.in_pieces, measurements), TaskResult(summary, warnings)


def _level_summary(spec: ModelSpec, rows: Rows) -> LevelSummary:
    names = [name for name in spec.formula.columns if spec.covers_cohort or spec.variables.are_columns([name])]
    frame = rows.frame.select(names)[rows.spells.row] if names else pl.DataFrame()
    return summarize_levels(spec.formula, frame.drop_nulls() if spec.covers_cohort else frame)


@dataclass(frozen=True)
class Settled:
    """What holds for the whole cohort: the columns' types, and for each shard the true number of each of its strata."""

    types: dict[str, pl.DataType]
    strata: list[Integers]


def resuming(
    task_spec: TaskSpec,
    settled: Settled,
    task: Callable[[int, Inputs, Population], Value],
    k: int,
    kept: Prepared | None,
) -> TaskResult[Value | None]:
    """A task on a shard as it was left, with the whole cohort's types and strata."""
    if kept is None:
        return TaskResult(None, [])
    with task_spec.at_work(k) as warnings:
        inputs = task_spec.inputs(kept.measurements)
        inputs.table.resume(kept.people, kept.records)
        frame = with_types(kept.extract.frame, settled.types)
        spells = replace(kept.cohort.spells, stratum=settled.strata[k][kept.cohort.spells.stratum])
        cohort = replace(kept.cohort, frame=frame, spells=spells)
        extract, covariates = replace(kept.extract, frame=frame), Covariates(inputs.variables, cohort, kept.records)
        population = Population(extract, cohort, covariates, kept.in_pieces, inputs.measurements_reader())
        return TaskResult(task(k, inputs, population), warnings)
