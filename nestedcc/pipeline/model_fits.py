"""Fit each model of a study, and collect their rows of the output tables."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

import polars as pl

from nestedcc.analysis.fitting import FittedModel
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.results import ModelDetails, StudyResults
from nestedcc.analysis.scan import Scan
from nestedcc.core.diagnostics import under_key
from nestedcc.core.progress import stage
from nestedcc.core.reuse import reused
from nestedcc.store.outputs import Output


class ModelFits(NamedTuple):
    """The output tables by their files' names, and each model's entry in the manifest and its details."""

    tables: dict[str, pl.DataFrame]
    summaries: dict[str, Any]
    details: dict[str, ModelDetails]


def fit_models(
    models: Mapping[str, ModelSpec],
    fit: Callable[[ModelSpec], FittedModel],
    outputs: Sequence[Output],
    sets: pl.Schema,
    timings: dict[str, float],
    signature: Callable[[ModelSpec], Hashable] = lambda spec: None,
) -> ModelFits:
    """Fit the models one at a time, and make their rows for these outputs.

    `sets` is the schema of the sets. `signature` gives the key under which a model's results can be reused, or None.
    """
    row_builders = {output.name: output.model_rows for output in outputs if output.model_rows}

    def results_of(spec: ModelSpec) -> tuple[dict[str, list[dict[str, Any]]], dict[str, Any], ModelDetails]:
        with under_key(spec.key):
            fitted = fit(spec)
            with stage(f"tabulate {spec.name}", timings):
                note = fitted.default_note
                rows = {
                    file: [row | {"note": row.get("note") or note} for row in resolve_name(function)(fitted)]
                    for file, function in row_builders.items()
                }
        return rows, fitted.summary(), fitted.details()

    rows, summaries, details, keys = {}, {}, {}, [spec.rows_key for spec in models.values()]
    # Models that can share the cohort's rows are fitted one after another.
    for spec in sorted(models.values(), key=lambda spec: keys.index(spec.rows_key)):
        key = (own := signature(spec)) and ("model", own, *row_builders)
        rows[spec.name], summaries[spec.name], details[spec.name] = reused(key, partial(results_of, spec))
    columns = {output.name: output.columns(sets) for output in outputs}
    tables = {
        file: pl.DataFrame([row for name in models for row in rows[name][file]], columns[file]) for file in row_builders
    }
    return ModelFits(tables, {name: summaries[name] for name in models}, {name: details[name] for name in models})


def with_scans(
    results: StudyResults, specs: Mapping[str, ModelSpec], prepare: Callable[[ModelSpec], Scan], newcomers: int
) -> StudyResults:
    """Fit the study's scans, and add them to its results. `newcomers` is passed to `bias_notes`."""
    for name, spec in specs.items():
        with under_key(spec.key), stage(f"scan the columns of {name}", results.manifest["timings"]):
            results.scans[name] = prepare(spec).results(newcomers)
    if results.scans:
        results.manifest["scans"] = {name: scan.summary for name, scan in results.scans.items()}
        results.model_tables["scan.csv"] = pl.concat(scan.table for scan in results.scans.values())
    return results
