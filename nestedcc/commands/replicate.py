"""One study drawn many times from its own cohort, which is read, ordered and fitted once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.cohort_model import InMemoryCohortModel
from nestedcc.analysis.members import members_of
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.population import Population
from nestedcc.analysis.replicate_summary import summarise_draws
from nestedcc.analysis.weights import inclusion_probabilities, with_inclusion_weights
from nestedcc.cohort.attrition import require_cases
from nestedcc.core.arrays import Floats, Integers, offsets
from nestedcc.core.diagnostics import Diagnostic, collect_warnings, under_key, warn
from nestedcc.core.errors import InputError
from nestedcc.core.progress import detail, stage, watched_by
from nestedcc.core.threads import in_parallel, limit_threads, thread_count
from nestedcc.models.fit import Fit
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.pipeline.in_memory import InMemoryBackend
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.pipeline import Pipeline
from nestedcc.pipeline.stored_sets import open_stored_sets
from nestedcc.sampling.draw import Draw, draws_at_once
from nestedcc.store.manifest import begin_manifest, warnings_entry
from nestedcc.study.designs import DESIGNS
from nestedcc.study.schema import Study, with_changes


@dataclass(frozen=True)
class Replicates:
    """replicates.csv, replicate_draws.csv and replicates.json."""

    summary: pl.DataFrame
    draws: pl.DataFrame
    manifest: dict[str, Any]
    warnings: list[Diagnostic]


def replicate(study: Study, draws: int, controls: Sequence[int], threads: int | None) -> Replicates:
    """Draw k, from 0, is the one that the seed plus k gives. Without `controls`, the study's own size is taken."""
    with limit_threads(threads), collect_warnings() as warnings:
        study, sizes = _to_draw(study, controls)
        backend = InMemoryBackend(inputs := Inputs(study, fits_models=True, measured=False))
        _check_measurements(inputs)
        pipeline, seeds, matrices, whole = Pipeline(backend), range(study.seed, study.seed + draws), {}, {}
        with pipeline.hashing_inputs() as hashes:
            population = pipeline.cohort
            inputs.read_exposures(inputs.in_cohort_fits, population.cohort.spells.person)
            drawn = backend.draws(population, seeds)
            with stage("draw the sets", pipeline.timings):
                first = next(drawn)
            for name, spec in inputs.models.items():
                with under_key(spec.key), stage(f"fit {name} to the cohort", pipeline.timings):
                    require_cases(population.attrition)
                    model = InMemoryCohortModel(spec, population)
                    matrices[name] = model.model_matrix()
                    whole[name] = model.fit(matrices[name])
                    del model
            with stage("fit each draw", pipeline.timings):
                fitter = _Fitter(population, list(inputs.models.values()), matrices, first, sizes)
                table = pl.concat(fitter.fit_all(chain([first], drawn), seeds))
    levels = {name: study.models[name].level for name in inputs.models}
    manifest = begin_manifest(study) | {
        "command": "replicate",
        "draws": draws,
        "controls": sizes,
        "people": population.attrition[-1].people,
        "cases": population.attrition[-1].cases,
        "inputs": hashes.result(),
        **warnings_entry(warnings),
        "timings": pipeline.timings,
    }
    return Replicates(summarise_draws(table, whole, levels), table, manifest, warnings)


def _to_draw(study: Study, controls: Sequence[int]) -> tuple[Study, list[int | None]]:
    """The study with its largest number of controls, and all the numbers. None is a design's own size."""
    study, _ = open_stored_sets(study)
    own = study.sampling.controls
    if not study.models:
        raise InputError("replicate compares estimates, and the study has no model. Add [models.NAME] with a formula.")
    if own is None and controls:
        raise InputError(
            f'design = "{study.sampling.design}" takes no number of controls. Leave --controls out, and change '
            f"{DESIGNS[study.sampling.design].size_key} in the study to compare sizes."
        )
    if own == "all" and not controls:
        raise InputError('With controls = "all", every draw is the same. Give some numbers, as --controls 1,2,5.')
    if isinstance(study.sampling.subcohort, str):
        raise InputError("The subcohort is given by a column, so every draw is the same. Give its size as subcohort.")
    numbers = sorted(set(controls)) or ([own] if isinstance(own, int) else [])
    sampling = study.sampling.model_dump() | {"sets": None, "reserves": 0, "controls": max(numbers, default=None)}
    study = with_changes(study, sampling=sampling, compare=study.compare.model_dump() | {"cohort": True})
    return study, [*numbers] or [None]


def _check_measurements(inputs: Inputs) -> None:
    """Leave out, with a warning, the models that use measurements. If no model is left, that is an error."""
    for spec in (spec for spec in inputs.all_models.values() if spec.measured):
        hint = "It is left out." if inputs.models else "Add a model of values that everyone has, such as a surrogate."
        warn("model_not_replicated", hint, spec.key, fatal=not inputs.models, columns=", ".join(spec.measured))


class _Fitter:
    """A draw with fewer controls is the first ranks of the one with the most, and so needs no drawing of its own."""

    def __init__(
        self,
        population: Population,
        specs: Sequence[ModelSpec],
        matrices: Mapping[str, ModelMatrix],
        first: Draw,
        sizes: Sequence[int | None],
    ) -> None:
        self._population, self._matrices, self._at_once = population, matrices, draws_at_once(len(first.members))
        self._models = [InMemoryCohortModel(spec, population) for spec in specs]
        listed = [spec for spec in specs if spec.estimator.fits_sets]
        self._names = list(dict.fromkeys(name for own in listed for name in own.formula.columns))
        # Which ranks a set has does not depend on the seed.
        cases = np.bincount(first.set_id, first.rank == 0)[first.set_id]
        self._rows: dict[int | None, Integers | None] = {
            size: None if size == sizes[-1] else np.flatnonzero(first.rank <= cases * (size or 0)) for size in sizes
        }
        self._chances: dict[int | None, Floats] = {}
        if any(spec.estimator.breaks_matching for spec in specs):
            for size, rows in self._rows.items():
                self._chances[size] = inclusion_probabilities(population, first if rows is None else first.take(rows))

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
                kept = values if rows is None or not values.width else values[rows]
                members = members_of(self._population.cohort, draw, kept)
                for model in self._models:
                    with under_key(model.spec.key):
                        analysis = Analysis(model.spec, members, model, self._matrices[model.spec.name])
                        tables.append(_rows_of(analysis.fit_sample(), seed, size, model.spec.name))
        return pl.concat(tables)


def _rows_of(fit: Fit, seed: int, controls: int | None, model: str) -> pl.DataFrame:
    # A seed can be larger than any integer type.
    names = {"seed": pl.lit(str(seed)), "controls": pl.lit(controls, pl.Int64), "model": pl.lit(model)}
    labels = [value.alias(name) for name, value in names.items()]
    return fit.table().select(*labels, "term", "coef", "se", "lower", "upper", "note")
