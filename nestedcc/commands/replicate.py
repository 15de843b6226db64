"""One study drawn many times from its own cohort, which is read, ordered and fitted once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.fitting import in_cohort_fits, in_model, parse_models
from nestedcc.analysis.members import Members
from nestedcc.analysis.replicate_summary import summarise_draws
from nestedcc.analysis.weights import inclusion_chances, with_inclusion_weights
from nestedcc.core.arrays import Floats, Integers, offsets
from nestedcc.core.diagnostics import collect_warnings, warn
from nestedcc.core.errors import InputError
from nestedcc.core.progress import detail, stage, watched_by
from nestedcc.core.threads import in_parallel, limit_threads, thread_count
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Formula
from nestedcc.pipeline.inputs import Inputs, Population, follow
from nestedcc.pipeline.stored_sets import open_earlier
from nestedcc.sampling.designs import repeated_draws
from nestedcc.sampling.draw import Draw, draws_at_once
from nestedcc.store.manifest import begin_manifest, fingerprinting
from nestedcc.study.schema import Study, study_folder, with_changes


@dataclass(frozen=True)
class Replicates:
    """replicates.csv, replicate_draws.csv and replicates.json."""

    summary: pl.DataFrame
    draws: pl.DataFrame
    manifest: dict[str, Any]


def replicate(study: Study, draws: int, controls: Sequence[int], threads: int | None) -> Replicates:
    """Draw k, from 0, is the one that the seed plus k gives. Without `controls`, the study's own size is taken."""
    timings: dict[str, float] = {}
    with limit_threads(threads), collect_warnings() as warnings:
        study, sizes = _to_draw(study, controls)
        formulas = parse_models(study)
        with stage("read the cohort", timings):
            inputs = Inputs(study, formulas, measured=False)
            formulas = _known_for_everyone(inputs, formulas)
            extract = inputs.read()
        with fingerprinting(inputs.files, study_folder(study)) as hashes:
            with stage("apply the rules of time", timings):
                population = follow(inputs, extract)
                inputs.read_exposures(in_cohort_fits(inputs, formulas), population.cohort.spells.person)
            seeds = range(study.seed, study.seed + draws)
            drawn = repeated_draws(population.cohort, lambda: population.risk_sets, study.sampling, seeds)
            with stage("draw the sets", timings):
                first = next(drawn)
            analyses, whole = {}, {}
            for name, formula in formulas.items():
                with in_model(name), stage(f"fit {name} to the cohort", timings):
                    analysis = Analysis(name, formula, inputs, extract, population, _members(first, pl.DataFrame()))
                    whole[name], analyses[name] = analysis.fit_cohort(), analysis.of_other(analysis.members)
                    del analysis
            with stage("fit each draw", timings):
                fitter = _Fitter(population, analyses, first, sizes)
                table = pl.concat(fitter.fit_all(chain([first], drawn), seeds))
    levels = {name: study.models[name].level for name in formulas}
    manifest = begin_manifest(study) | {
        "command": "replicate",
        "draws": draws,
        "controls": sizes,
        "people": population.cohort.attrition[-1].people,
        "cases": population.cohort.attrition[-1].cases,
        "inputs": hashes.result(),
        "warnings": warnings,
        "timings": timings,
    }
    return Replicates(summarise_draws(table, whole, levels), table, manifest)


def _to_draw(study: Study, controls: Sequence[int]) -> tuple[Study, list[int | None]]:
    """The study with its largest number of controls, and all the numbers. None is a design's own size."""
    study, _ = open_earlier(study)
    own = study.sampling.controls
    if not study.models:
        raise InputError("replicate compares estimates, and the study has no model. Add [models.NAME] with a formula.")
    if own is None and controls:
        raise InputError(
            f'design = "{study.sampling.design}" takes no number of controls. Leave --controls out, and change '
            f"{'subcohort' if study.sampling.subcohort else 'per_level'} in the study to compare sizes."
        )
    if own == "all" and not controls:
        raise InputError('With controls = "all", every draw is the same. Give some numbers, as --controls 1,2,5.')
    if isinstance(study.sampling.subcohort, str):
        raise InputError("The subcohort is given by a column, so every draw is the same. Give its size as subcohort.")
    numbers = sorted(set(controls)) or ([own] if isinstance(own, int) else [])
    sampling = study.sampling.model_dump() | {"sets": None, "reserves": 0, "controls": max(numbers, default=None)}
    study = with_changes(study, sampling=sampling, compare=study.compare.model_dump() | {"cohort": True})
    return study, [*numbers] or [None]


def _known_for_everyone(inputs: Inputs, formulas: Mapping[str, Formula]) -> dict[str, Formula]:
    lacking = {name: found for name, own in formulas.items() if (found := inputs.variables.measurements(own.columns))}
    for name, columns in lacking.items():
        problem = f"models.{name} cannot be replicated: only those sampled are measured for {', '.join(columns)}."
        if len(lacking) == len(formulas):
            raise InputError(f"{problem} Add a model of values that everyone has, such as a surrogate of those.")
        warn(f"{problem} It is left out.")
    return {name: formula for name, formula in formulas.items() if name not in lacking}


def _members(draw: Draw, values: pl.DataFrame) -> Members:
    return Members(draw, values, {}, {}, {})


class _Fitter:
    """A draw with fewer controls is the first ranks of the one with the most, and so needs no drawing of its own."""

    def __init__(
        self, population: Population, analyses: Mapping[str, Analysis], first: Draw, sizes: Sequence[int | None]
    ) -> None:
        self._population, self._analyses, self._at_once = population, analyses, draws_at_once(len(first.members))
        listed = [own for own in analyses.values() if own.estimator in ("conditional", "logistic")]
        self._names = list(dict.fromkeys(name for own in listed for name in own.formula.columns))
        # Which ranks a set has does not depend on the seed.
        cases = np.bincount(first.set_id, first.rank == 0)[first.set_id]
        self._rows: dict[int | None, Integers | None] = {
            size: None if size == sizes[-1] else np.flatnonzero(first.rank <= cases * (size or 0)) for size in sizes
        }
        self._chances: dict[int | None, Floats] = {}
        if any(own.estimator == "weighted" for own in analyses.values()):
            for size, rows in self._rows.items():
                self._chances[size] = inclusion_chances(population, first if rows is None else first.take(rows))

    def fit_all(self, drawn: Iterator[Draw], seeds: range) -> Iterator[pl.DataFrame]:
        done = 0
        while batch := list(islice(drawn, self._at_once)):
            detail(f"{done:,} of {len(seeds):,} done")
            # In one look-up, since each puts the records of its people in order.
            spells = self._population.cohort.spells.take(np.concatenate([draw.members for draw in batch]))
            values = self._population.covariates.at(spells, np.concatenate([own.time for own in batch]), self._names)
            edges = offsets(np.array([len(draw.members) for draw in batch])).tolist()
            tasks = [(seeds[done + k], draw, values[edges[k] : edges[k + 1]]) for k, draw in enumerate(batch)]
            with watched_by(None):
                tables = in_parallel(self._fit_draw, tasks)
            yield pl.concat(tables)
            done += len(batch)

    def _fit_draw(self, task: tuple[int, Draw, pl.DataFrame]) -> pl.DataFrame:
        seed, whole, values = task
        tables = []
        with limit_threads(1 if self._at_once > 1 else thread_count()):
            for size, rows in self._rows.items():
                draw = whole if rows is None else whole.take(rows)
                if self._chances:
                    draw = with_inclusion_weights(self._population, draw, self._chances[size])
                members = _members(draw, values if rows is None or not values.width else values[rows])
                for name, analysis in self._analyses.items():
                    with in_model(name):
                        tables.append(_rows_of(analysis.of_other(members).fit_sample(), seed, size, name))
        return pl.concat(tables)


def _rows_of(fit: Fit, seed: int, controls: int | None, model: str) -> pl.DataFrame:
    # A seed can be larger than any integer type.
    names = {"seed": pl.lit(str(seed)), "controls": pl.lit(controls, pl.Int64), "model": pl.lit(model)}
    labels = [value.alias(name) for name, value in names.items()]
    return fit.table().select(*labels, "term", "coef", "se", "lower", "upper", "note")
