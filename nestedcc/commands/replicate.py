"""The command replicate, which draws one study many times. The cohort is read, sorted and fitted only once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.cohort_model import InMemoryCohortModel
from nestedcc.analysis.members import members_of
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.population import Population
from nestedcc.analysis.replicate_summary import summarize_draws
from nestedcc.analysis.weights import inclusion_probabilities, with_inclusion_weights
from nestedcc.cohort.attrition import require_cases
from nestedcc.core.arrays import Floats, Integers, offsets
from nestedcc.core.diagnostics import Diagnostic, collect_warnings, under_key, warn
from nestedcc.core.errors import InputError
from nestedcc.core.progress import detail, report_to, stage
from nestedcc.core.threads import in_parallel, limit_threads, thread_count
from nestedcc.models.fit import Fit
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.pipeline.in_memory import InMemoryBackend
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.pipeline import Pipeline
from nestedcc.pipeline.stored_sets import open_stored_sets
from nestedcc.reading.changes import unchanged_inputs
from nestedcc.sampling.draw import Draw, draws_at_once
from nestedcc.store.manifest import begin_manifest, warnings_entry
from nestedcc.study.designs import DESIGNS
from nestedcc.study.schema import Study, with_changes, without_variants


@dataclass(frozen=True)
class Replicates:
    """The results of repeated draws.

    Attributes:
        summary: The content of replicates.csv.
        draws: The content of replicate_draws.csv.
        manifest: The content of replicates.json.
        warnings: The warnings that were given.
        fewest_cases: For each row of `summary`, the fewest cases in any level of its term's variables that has some.
    """

    summary: pl.DataFrame
    draws: pl.DataFrame
    manifest: dict[str, Any]
    warnings: list[Diagnostic]
    fewest_cases: list[int]


def replicate(study: Study, draws: int, controls: Sequence[int], threads: int | None) -> Replicates:
    """Draw and fit a study `draws` times, for each number of controls in `controls`.

    Draw k, counting from 0, uses the study's seed plus k. If `controls` is empty, the study's sample size is used.
    """
    with limit_threads(threads), collect_warnings() as warnings, unchanged_inputs():
        study, sizes = _prepare_study(study, controls)
        backend = InMemoryBackend(inputs := Inputs(study, fits_models=True, measured=False))
        _warn_if_models_use_measurements(inputs)
        pipeline, seeds, matrices, cohort_fits = Pipeline(backend), range(study.seed, study.seed + draws), {}, {}
        fewest = {}
        with pipeline.hashing_inputs() as hashes:
            population = pipeline.cohort
            inputs.read_exposures(inputs.cohort_variables, population.cohort.spells.person)
            inputs.table.registry.warn_about_unused_codes()
            drawn = backend.draws(population, seeds)
            with stage("draw the sets", pipeline.timings):
                first = next(drawn)
            models = _with_statistics(inputs, population, first)
            for name, spec in models.items():
                with under_key(spec.key), stage(f"fit {name} to the cohort", pipeline.timings):
                    require_cases(population.attrition)
                    model = InMemoryCohortModel(spec, population).without_oversized_cohort_fit()
                    if reason := model.spec.no_cohort_fit:
                        raise InputError(f"replicate needs the cohort fit, but {reason}.")
                    matrices[name] = model.model_matrix()
                    cohort_fits[name] = model.fit(matrices[name])
                    fewest[name] = _fewest_cases(model, matrices[name], cohort_fits[name])
                    del model
            population.latest_rows.clear()
            with stage("fit each draw", pipeline.timings):
                fitter = _DrawFitter(population, list(models.values()), matrices, first, sizes)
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
    summary = summarize_draws(table, cohort_fits, levels)
    counts = [fewest[name][term] for name, term in summary.select("model", "term").rows()]
    return Replicates(summary, table, manifest, warnings, counts)


def _with_statistics(inputs: Inputs, population: Population, first: Draw) -> dict[str, ModelSpec]:
    """Take cut points and standard deviations from the first draw, so that all the draws estimate the same ratios."""
    names = [one.column for spec in inputs.models.values() for one in spec.formula.variables if one.needs_statistics]
    members = members_of(population.cohort, first)
    members = replace(members, values=population.covariates.at(members.spells, first.time, names))
    return {name: spec.with_statistics(members.values_among) for name, spec in inputs.models.items()}


def _fewest_cases(model: InMemoryCohortModel, matrix: ModelMatrix, fit: Fit) -> dict[str, int]:
    """Find, for each term, the fewest cases in the whole model or in any level of its variables that has some."""
    fewest = dict.fromkeys(fit.terms, fit.counts["cases"])
    for classes, totals in zip(matrix.classifications(), model.events_and_time(matrix), strict=True):
        for column in matrix.columns:
            if totals is not None and column.sources & set(classes.columns):
                fewest[column.name] = int(totals[0][totals[0] > 0].min(initial=fewest[column.name]))
    return fewest


def _prepare_study(study: Study, controls: Sequence[int]) -> tuple[Study, list[int | None]]:
    """Return the study with the largest number of controls, and the sorted numbers of controls to compare.

    The list is [None] for a design whose size is not a number of controls.
    """
    study, _ = open_stored_sets(without_variants(study))
    default = study.sampling.controls
    if all(model.each for model in study.models.values()):
        cause = f"replicate compares estimates, and the study has no model{' other than a scan' * bool(study.models)}."
        raise InputError(f"{cause} Add [models.NAME] with a formula.")
    has_controls = DESIGNS[study.sampling.design].size_key == "controls"
    if default is None and has_controls and not controls:
        raise InputError("The study adopts sets, so it has no number of controls. Give some, such as --controls 1,2,5.")
    if controls and not has_controls:
        raise InputError(
            f'design = "{study.sampling.design}" takes no number of controls. Leave --controls out, and change '
            f"{DESIGNS[study.sampling.design].size_key} in the study to compare sizes."
        )
    if default == "all" and not controls:
        raise InputError('With controls = "all", every draw is the same. Give numbers, such as --controls 1,2,5.')
    if isinstance(study.sampling.subcohort, str):
        raise InputError("The subcohort is given by a column, so every draw is the same. Give its size as subcohort.")
    numbers = sorted(set(controls)) or ([default] if isinstance(default, int) else [])
    sampling = study.sampling.model_dump() | {"sets": None, "reserves": 0, "controls": max(numbers, default=None)}
    study = with_changes(study, sampling=sampling, compare=study.compare.model_dump() | {"cohort": True})
    return study, [*numbers] or [None]


def _warn_if_models_use_measurements(inputs: Inputs) -> None:
    """Warn that each model that uses measurements is left out. If no model remains, raise an error."""
    for spec in (spec for spec in inputs.all_models.values() if spec.measured):
        hint = "It is left out." if inputs.models else "Add a model of variables known for all, such as a surrogate."
        warn("model_not_replicated", hint, spec.key, fatal=not inputs.models, columns=", ".join(spec.measured))


class _DrawFitter:
    """Fits each model to each draw, for each number of controls.

    A draw with fewer controls consists of the first ranks of the draw with the most, so it need not be drawn
    separately.
    """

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
        columns = (name for spec in specs if spec.estimator.fits_sets for name in spec.formula.columns)
        self._names = list(dict.fromkeys(columns))
        # The ranks in each set do not depend on the seed, so the first draw gives the rows for all draws.
        cases = np.bincount(first.set_id, first.rank == 0)[first.set_id]
        self._rows: dict[int | None, Integers | None] = {
            size: None if size == sizes[-1] else np.flatnonzero(first.rank <= cases * (size or 0)) for size in sizes
        }
        self._probabilities: dict[int | None, Floats] = {}
        if any(spec.estimator.breaks_matching for spec in specs):
            for size, rows in self._rows.items():
                draw = first if rows is None else first.take(rows)
                self._probabilities[size] = inclusion_probabilities(population, draw)

    def fit_all(self, drawn: Iterator[Draw], seeds: range) -> Iterator[pl.DataFrame]:
        """Fit the draws in batches, in parallel, and yield each batch's table of estimates."""
        done = 0
        while batch := list(islice(drawn, self._at_once)):
            detail(f"{done:,} of {len(seeds):,} done")
            # Look up the values of the whole batch at once, because each look-up sorts the records of its people.
            spells = self._population.cohort.spells.take(np.concatenate([draw.members for draw in batch]))
            values = self._population.covariates.at(spells, np.concatenate([draw.time for draw in batch]), self._names)
            edges = offsets(np.array([len(draw.members) for draw in batch])).tolist()
            tasks = [(seeds[done + k], draw, values[edges[k] : edges[k + 1]]) for k, draw in enumerate(batch)]
            with report_to(None):
                tables = in_parallel(self._fit_draw, tasks)
            yield pl.concat(tables)
            done += len(batch)

    def _fit_draw(self, task: tuple[int, Draw, pl.DataFrame]) -> pl.DataFrame:
        """Fit all models at all sizes to one draw. `task` holds its seed, the draw and its members' values."""
        seed, full_draw, values = task
        tables = []
        with limit_threads(1 if self._at_once > 1 else thread_count()):
            for size, rows in self._rows.items():
                draw = full_draw if rows is None else full_draw.take(rows)
                if self._probabilities:
                    draw = with_inclusion_weights(self._population, draw, self._probabilities[size])
                kept = values if rows is None or not values.width else values[rows]
                members = members_of(self._population.cohort, draw, kept)
                for model in self._models:
                    with under_key(model.spec.key):
                        analysis = Analysis(model.spec, members, model, self._matrices[model.spec.name])
                        tables.append(_estimate_rows(analysis.fit_sample(), seed, size, model.spec.name))
        return pl.concat(tables)


def _estimate_rows(fit: Fit, seed: int, controls: int | None, model: str) -> pl.DataFrame:
    """Make the rows of replicate_draws.csv for one fit."""
    # The seed is stored as text, because it can be too large for any integer type.
    labels = pl.lit(str(seed)).alias("seed"), pl.lit(controls, pl.Int64).alias("controls"), pl.lit(model).alias("model")
    return fit.table().select(*labels, "term", "coef", "se", "lower", "upper", "note")
