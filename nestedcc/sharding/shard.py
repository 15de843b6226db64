"""Run the stages of a study on one shard of people, with the same code as for a whole cohort."""

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
import polars as pl

from nestedcc.analysis.cohort_model import InMemoryCohortModel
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
from nestedcc.sharding.partitioning import TablePartition, decompress
from nestedcc.study.schema import Study, with_file_options

Value = TypeVar("Value")


@dataclass(frozen=True)
class TaskResult(Generic[Value]):
    """The value that a task computed, and its warnings, which the driver emits."""

    value: Value
    warnings: list[Diagnostic]


@dataclass(frozen=True)
class TaskSpec:
    """Everything that a task needs to know about the study, on whichever machine it runs.

    Attributes:
        keys: The study's keys.
        reading: The options for reading files that apply to all tables.
        homes: For each table's key, the heading under which its keys are written.
        empty_tables: For each table's key, a source with its columns but no rows.
        fits_models: Whether the command fits the models.
        shards: The number of shards.
    """

    keys: dict[str, Any]
    reading: dict[str, Any]
    homes: dict[str, str | None]
    empty_tables: dict[str, TablePartition]
    fits_models: bool
    shards: int

    def inputs(self, partitions: Mapping[str, TablePartition]) -> Inputs:
        """Open the study with these partitions as its tables. Any other table is empty."""
        sources = {self.homes[key]: source for key, source in (self.empty_tables | dict(partitions)).items()}
        study = with_file_options(Study(**self.keys), sources=sources, **self.reading)
        with collect_warnings(log=False):
            return Inputs(study, fits_models=self.fits_models, measured=self.fits_models)

    @contextmanager
    def shard_context(self, k: int) -> Iterator[list[Diagnostic]]:
        """Collect the warnings of shard k for the driver, and name the shard in any error."""
        suffix = f" (Any count or row number is within shard {k + 1} of {self.shards}.)"
        with amend_errors(after=suffix), collect_warnings(log=False) as warnings:
            yield warnings


@dataclass(frozen=True)
class ShardState:
    """The state of a shard that is persisted between tasks."""

    extract: Extract
    people: People
    records: dict[str, Records]
    cohort: Cohort
    is_split: bool
    measurements: dict[str, TablePartition]


@dataclass
class ShardSummary:
    """What a shard reports to the driver after its follow-up has been built.

    Attributes:
        unlinked_rows: For each table, the number of rows that the shard could not link because it has no people.
        steps: The shard's attrition steps.
        tallies: For each table, the counts of how its rows were linked.
        conversions: For each table, how its columns of text were parsed as dates or numbers.
        types: The type of each column of the cohort that is not entirely missing.
        id_type: The type of the ids.
        scale: Whether the times are dates, and the magnitude that decides their rounding. None if no one is at risk.
        widths: The width of each caliper.
        strata: The matching values of each stratum.
        sizes: A row for each stratum: its number within the shard, its number of spells and its number of cases.
        level_summaries: The factor levels of each model.
    """

    unlinked_rows: dict[str, int] = field(default_factory=dict)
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


def prepare(task_spec: TaskSpec, k: int, blocks: list[bytes]) -> tuple[ShardState | None, TaskResult[ShardSummary]]:
    """Read shard k from its blocks, build its follow-up, and return its state and its summary.

    The state is None if no one in the shard is at risk. `blocks` is emptied, to free its memory.
    """
    partitions = _load_partitions(task_spec, blocks)
    if not partitions["cohort"].blocks:
        return None, TaskResult(ShardSummary(unlinked_rows=_count_rows(partitions)), [])
    with task_spec.shard_context(k) as warnings:
        inputs = task_spec.inputs(partitions)
        extract = inputs.read()
        population = follow_up(inputs, extract)
        cohort, spells = population.cohort, population.cohort.spells
        inputs.read_exposures(list(inputs.study.exposures), spells.person)
        measurements = {key: rows for key, rows in partitions.items() if key == "measurements"}
        for key in partitions.keys() - measurements.keys():
            partitions[key].blocks = ()
        summary = ShardSummary(
            steps=cohort.attrition,
            tallies={key: table.tally for key, table in inputs.tables.items() if table.tally is not None},
            conversions={key: table.conversions for key, table in inputs.tables.items()},
            types=known_types(extract.frame),
            id_type=cohort.ids.dtype,
        )
        if not len(spells.row):
            summary.unlinked_rows = _count_rows(measurements)
            return None, TaskResult(summary, warnings)
        summary.scale = (spells.scale.dated, spells.scale.magnitude)
        summary.widths = [caliper.width for caliper in spells.calipers]
        sizes = np.bincount(spells.stratum)
        last_spell, numbers = np.zeros(len(sizes), np.int64), np.flatnonzero(sizes)
        last_spell[spells.stratum] = np.arange(len(spells.row))
        examples = spells.take(last_spell[numbers])
        summary.strata = population.covariates.at(examples, examples.stop, inputs.study.sampling.match)
        cases = np.bincount(spells.stratum[spells.is_case], minlength=len(sizes))
        summary.sizes = np.column_stack([numbers, sizes[numbers], cases[numbers]])
        for name, spec in inputs.models.items():
            # The rows for continuous variables may depend on the cases of other shards, so they are built later.
            model = InMemoryCohortModel(spec.without_cohort_fit("") if spec.continuous else spec, population)
            with under_key(spec.key):
                summary.level_summaries[name] = level_summary(model)
    people, records = inputs.table.linked().people, inputs.table.registry.records
    if not cohort.later_values:
        # The original columns are needed only to check for dates in the future.
        extract = replace(extract, given=extract.given.clear())
    state = ShardState(extract, people, records, cohort, population.is_split, measurements)
    return state, TaskResult(summary, warnings)


def known_types(frame: pl.DataFrame) -> dict[str, pl.DataType]:
    """Return the type of each column, except for columns that are entirely missing, whose type is unknown."""
    return {column.name: column.dtype for column in frame if not is_all_missing(column)}


def _load_partitions(task_spec: TaskSpec, pickles: list[bytes]) -> dict[str, TablePartition]:
    """Unpickle a shard's blocks and group them by table. `pickles` is emptied on the way, to free its memory."""
    blocks = [pickle.loads(pickles.pop()) for _ in range(len(pickles))][::-1]
    return {
        key: replace(table, blocks=[block for block in blocks if block[0] == key])
        for key, table in task_spec.empty_tables.items()
    }


def _count_rows(partitions: Mapping[str, TablePartition]) -> dict[str, int]:
    return {key: sum(decompress(block[2]).height for block in table.blocks) for key, table in partitions.items()}


def level_summary(model: InMemoryCohortModel) -> LevelSummary:
    """Collect a shard's factor levels, so that all shards build the same model matrix."""
    spec, rows = model.spec, model.rows
    names = [name for name in spec.formula.columns if spec.covers_cohort or spec.variables.are_columns([name])]
    frame = rows.frame.select(names)[rows.spells.row] if names else pl.DataFrame()
    return summarize_levels(spec.formula, frame.drop_nulls(spec.formula.required) if spec.covers_cohort else frame)


@dataclass(frozen=True)
class GlobalState:
    """What the driver broadcasts to the shards, so that they all treat the cohort in the same way.

    Attributes:
        types: The type of each column in the whole cohort.
        strata: For each shard, an array that maps its own stratum numbers to those of the whole cohort.
    """

    types: dict[str, pl.DataType]
    strata: list[Integers]


def run_on_shard(
    task_spec: TaskSpec,
    global_state: GlobalState,
    task: Callable[[int, Inputs, Population], Value],
    k: int,
    state: ShardState | None,
) -> TaskResult[Value | None]:
    """Restore shard k from its state, with the whole cohort's types and strata, and run `task` on it."""
    if state is None:
        return TaskResult(None, [])
    with task_spec.shard_context(k) as warnings:
        inputs = task_spec.inputs(state.measurements)
        inputs.table.resume(state.people, state.records)
        frame = with_types(state.extract.frame, global_state.types)
        spells = replace(state.cohort.spells, stratum=global_state.strata[k][state.cohort.spells.stratum])
        cohort = replace(state.cohort, frame=frame, spells=spells)
        extract, covariates = replace(state.extract, frame=frame), Covariates(inputs.variables, cohort, state.records)
        population = Population(extract, cohort, covariates, state.is_split, inputs.measurements_reader())
        return TaskResult(task(k, inputs, population), warnings)
