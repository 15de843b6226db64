"""Fit each model of a study, and collect their rows of the output tables."""

from collections.abc import Callable, Mapping, Sequence
from pkgutil import resolve_name
from typing import Any, NamedTuple

import polars as pl

from nestedcc.analysis.fitting import FittedModel
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.results import ModelDetails
from nestedcc.core.diagnostics import under_key
from nestedcc.core.progress import stage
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
) -> ModelFits:
    """Fit the models one at a time, and make their rows for these outputs. `sets` is the schema of the sets."""
    row_builders = {output.name: resolve_name(output.model_rows) for output in outputs if output.model_rows}
    rows: dict[tuple[str, str], list[dict[str, Any]]] = {}
    summaries, details, keys = {}, {}, [spec.rows_key for spec in models.values()]
    # Models that can share the cohort's rows are fitted one after another.
    for spec in sorted(models.values(), key=lambda spec: keys.index(spec.rows_key)):
        with under_key(spec.key):
            fitted = fit(spec)
            with stage(f"tabulate {spec.name}", timings):
                note = fitted.default_note
                for file, make_rows in row_builders.items():
                    rows[file, spec.name] = [row | {"note": row.get("note") or note} for row in make_rows(fitted)]
        summaries[spec.name], details[spec.name] = fitted.summary(), fitted.details()
        del fitted
    columns = {output.name: output.columns(sets) for output in outputs}
    tables = {
        file: pl.DataFrame([row for name in models for row in rows[file, name]], columns[file]) for file in row_builders
    }
    return ModelFits(tables, {name: summaries[name] for name in models}, {name: details[name] for name in models})
