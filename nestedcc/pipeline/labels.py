"""Collect the labels of a study's variables, from its files and from [labels]."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import suggest
from nestedcc.models.codings import level_name
from nestedcc.reading.tables import Table
from nestedcc.study.built_in_names import INDEX_VALUES, is_internal
from nestedcc.study.schema import AnyStudy


def labels_of(study: AnyStudy, tables: Iterable[Table], values: pl.DataFrame) -> dict[str, dict[str, Any]]:
    """Make the manifest's entry for labels. `values` has the members' variables, and `tables` their stored columns."""
    labels = dict[str, dict[str, Any]]()
    for table in tables:
        # A computed column can take the name of a stored one, but has another meaning.
        names = [name for name in table.names if name in values and name not in study.columns]
        stored = table.source.labels() if names else {}
        for name in (name for name in names if table.stored(name) in stored):
            label, levels = stored[table.stored(name)]
            labels[name] = {"label": label, "levels": {level_name(key): text for key, text in levels.items() if text}}
    for name, keys in study.labels.items():
        before, dtype = labels.get(name, {"label": None, "levels": {}}), values.schema.get(name, pl.String())
        levels = {_level(key, dtype): text for key, text in keys.levels.items()}
        labels[name] = {"label": keys.label or before["label"], "levels": before["levels"] | levels}
    return {name: entry for name, entry in labels.items() if entry["label"] or entry["levels"]}


def _level(key: str, dtype: pl.DataType) -> str:
    """Spell a level as the results do, so that 1.0 and true both name the level 1."""
    if dtype != pl.String and key.lower() in ("true", "false"):
        return level_name(key.lower() == "true")
    with suppress(ValueError):
        return level_name(float(key)) if dtype.is_numeric() else key
    return key


def warn_about_labels(study: AnyStudy, names: Iterable[str] | None) -> None:
    """Warn about each label for a name that is neither a model nor among the `names` of the study's variables."""
    if names is None:
        return
    known = [name for name in dict.fromkeys([*names, *study.models, *INDEX_VALUES]) if not is_internal(name)]
    for name in (name for name in study.labels if name not in known):
        reason = "no variable and no model has that name"
        warn("ignored_key.unused", suggest(name, known, "names"), f"labels.{name}", reason=reason)
