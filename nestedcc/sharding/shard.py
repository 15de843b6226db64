"""One shard of people, through the same stages as a whole cohort."""

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.fitting import in_model, parse_models
from nestedcc.cohort.attrition import Step
from nestedcc.cohort.dated import Records
from nestedcc.cohort.extract import Extract
from nestedcc.cohort.people import People
from nestedcc.cohort.spells import Cohort
from nestedcc.core.arrays import Integers
from nestedcc.core.diagnostics import held_back, unheard
from nestedcc.core.errors import InputError
from nestedcc.core.memory import OverBudget
from nestedcc.exposures.covariates import Covariates
from nestedcc.models.formula import Formula
from nestedcc.models.level_summary import Telling, telling_of
from nestedcc.pipeline.inputs import Inputs, Population, follow
from nestedcc.reading.values import is_all_empty
from nestedcc.sharding.partitioning import Share, unpacked, with_packets
from nestedcc.study.schema import in_folder, read_as

Value = TypeVar("Value")


@dataclass(frozen=True)
class Said(Generic[Value]):
    """What a task found, and what it would have warned of."""

    value: Value
    warnings: list[str]


@dataclass(frozen=True)
class Brief:
    """All that a shard needs to know of the study, wherever it runs. Its tables go by their keys."""

    keys: dict[str, Any]
    reading: dict[str, Any]
    homes: dict[str, str | None]
    likenesses: dict[str, Share]
    is_run: bool
    shards: int

    def inputs(self, shares: Mapping[str, Share]) -> tuple[Inputs, dict[str, Formula]]:
        sources = {self.homes[key]: own for key, own in (self.likenesses | dict(shares)).items()}
        study = read_as(in_folder(self.keys, Path(), None), sources=sources, **self.reading)
        formulas = parse_models(study)
        with unheard():
            return Inputs(study, formulas, self.is_run), formulas

    @contextmanager
    def at_work(self, k: int) -> Iterator[list[str]]:
        try:
            with held_back() as warnings:
                yield warnings
        except OverBudget:
            raise
        except InputError as error:
            raise InputError(f"{error} (Any count or row number is within shard {k + 1} of {self.shards}.)") from None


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
class Survey:
    """What the driver learns of a shard. `strata` has each one's matching values; `sizes` its number, spells and cases.

    `strays` counts the rows of each table if the shard has no people.
    """

    strays: dict[str, int] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    tallies: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    types: dict[str, pl.DataType] = field(default_factory=dict)
    id_type: pl.DataType | None = None
    scale: tuple[bool, float] | None = None
    widths: list[float] = field(default_factory=list)
    strata: pl.DataFrame = field(default_factory=pl.DataFrame)
    sizes: Integers = field(default_factory=lambda: np.empty((0, 3), np.int64))
    telling: dict[str, Telling] = field(default_factory=dict)


def prepare(brief: Brief, k: int, packets: list[bytes]) -> tuple[Prepared | None, Said[Survey]]:
    """Read the shard, and apply the rules of time. Nothing is kept of one in which no one is at risk."""
    shares = with_packets(brief.likenesses, [pickle.loads(packets.pop()) for _ in range(len(packets))][::-1])
    if not shares["cohort"].packets:
        strays = {key: sum(unpacked(own[2]).height for own in share.packets) for key, share in shares.items()}
        return None, Said(Survey(strays=strays), [])
    with brief.at_work(k) as warnings:
        inputs, formulas = brief.inputs(shares)
        extract = inputs.read()
        population = follow(inputs, extract)
        cohort, spells = population.cohort, population.cohort.spells
        inputs.read_exposures(list(inputs.study.exposures), spells.person)
        measurements = {key: own for key, own in shares.items() if key == "measurements"}
        for share in (own for key, own in shares.items() if key not in measurements):
            share.packets = ()
        survey = Survey(
            steps=cohort.attrition,
            tallies={key: own.tally for key, own in inputs.tables.items() if own.tally is not None},
            notes=inputs.notes(),
            types={own.name: own.dtype for own in extract.frame if not is_all_empty(own)},
            id_type=cohort.ids.dtype,
        )
        if not len(spells.row):
            survey.strays = {
                key: sum(unpacked(own[2]).height for own in share.packets) for key, share in measurements.items()
            }
            return None, Said(survey, warnings)
        survey.scale, survey.widths = (
            (spells.scale.dated, spells.scale.magnitude),
            [own.width for own in spells.calipers],
        )
        sizes = np.bincount(spells.stratum)
        a_spell, numbers = np.zeros(len(sizes), np.int64), np.flatnonzero(sizes)
        a_spell[spells.stratum] = np.arange(len(spells.row))
        some = spells.take(a_spell[numbers])
        survey.strata = population.covariates.at(some, some.stop, inputs.study.sampling.match)
        cases = np.bincount(spells.stratum[spells.is_case], minlength=len(sizes))
        survey.sizes = np.column_stack([numbers, sizes[numbers], cases[numbers]])
        for name, formula in formulas.items() if brief.is_run else ():
            with in_model(name):
                survey.telling[name] = _telling(Analysis(name, formula, inputs, extract, population, None))
    people, records = inputs.table.linked().people, inputs.table.registry.records
    if not inputs.study.dates:
        # Only a look for dates in the future needs the columns as they were given.
        extract = replace(extract, given=extract.given.clear())
    return Prepared(extract, people, records, cohort, population.in_pieces, measurements), Said(survey, warnings)


def _telling(analysis: Analysis) -> Telling:
    rows = analysis.cohort if analysis.has_cohort else analysis.cohort_as_read
    names = [name for name in analysis.formula.columns if analysis.has_cohort or analysis.are_columns([name])]
    frame = rows.frame.select(names)[rows.spells.row] if names else pl.DataFrame()
    return telling_of(analysis.formula, frame.drop_nulls() if analysis.has_cohort else frame)


@dataclass(frozen=True)
class Settled:
    """What holds for the whole cohort: the columns' types, and for each shard the true number of each of its strata."""

    types: dict[str, pl.DataType]
    strata: list[Integers]


@dataclass(frozen=True)
class Resumed:
    inputs: Inputs
    formulas: dict[str, Formula]
    extract: Extract
    population: Population


def resuming(
    brief: Brief, settled: Settled, task: Callable[[int, Resumed], Value], k: int, kept: Prepared | None
) -> Said[Value | None]:
    """A task on a shard as it was left, with the whole cohort's types and strata."""
    if kept is None:
        return Said(None, [])
    with brief.at_work(k) as warnings:
        inputs, formulas = brief.inputs(kept.measurements)
        inputs.table.resume(kept.people, kept.records)
        frame = with_types(kept.extract.frame, settled.types)
        spells = replace(kept.cohort.spells, stratum=settled.strata[k][kept.cohort.spells.stratum])
        cohort = replace(kept.cohort, frame=frame, spells=spells)
        population = Population(cohort, Covariates(inputs.variables, cohort, kept.records), kept.in_pieces)
        return Said(task(k, Resumed(inputs, formulas, replace(kept.extract, frame=frame), population)), warnings)


def with_types(frame: pl.DataFrame, types: Mapping[str, pl.DataType]) -> pl.DataFrame:
    return frame.with_columns(own.cast(types[own.name]) for own in frame if types.get(own.name, own.dtype) != own.dtype)
