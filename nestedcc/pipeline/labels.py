"""Collect the labels of a study's variables, from its files and from [labels]."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

import polars as pl

from nestedcc.analysis.table1 import MAX_LEVELS
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import suggest
from nestedcc.models.codings import level_name
from nestedcc.reading.tables import Table
from nestedcc.study.built_in_names import is_internal
from nestedcc.study.schema import AnyStudy


def labels_of(study: AnyStudy, tables: Iterable[Table], values: pl.DataFrame) -> dict[str, dict[str, Any]]:
    """Make the manifest's entry for labels. `values` has the members' variables, and `tables` their stored columns."""
    labels, listed = dict[str, dict[str, Any]](), set(values.columns)
    for table in tables:
        # A computed column can take the name of a stored one, but has another meaning.
        names = [name for name in table.names if name in listed and name not in study.columns]
        stored = table.source.labels() if names else {}
        for name in (name for name in names if table.stored(name) in stored):
            label, levels = stored[table.stored(name)]
            labels[name] = {"label": label, "levels": {level_name(key): text for key, text in levels.items() if text}}
    for name, keys in study.labels.items():
        before, dtype = labels.get(name, {"label": None, "levels": {}}), values.schema.get(name, pl.String())
        levels = {_level(key, dtype): text for key, text in keys.levels.items()}
        # The study's levels come first, because the report shows text in this order.
        from_file = {level: text for level, text in before["levels"].items() if level not in levels}
        labels[name] = {"label": keys.label or before["label"], "levels": levels | from_file}
        if name in values and levels:
            _warn_if_levels_are_unknown(values[name], levels, labels[name]["levels"])
    return {name: entry for name, entry in labels.items() if entry["label"] or entry["levels"]}


def _level(key: str, dtype: pl.DataType) -> str:
    """Spell a level as the results do, so that 1.0 and true both name the level 1."""
    if dtype != pl.String and key.lower() in ("true", "false"):
        return level_name(key.lower() == "true")
    with suppress(ValueError):
        return level_name(float(key)) if dtype.is_numeric() else key
    return key


def _warn_if_levels_are_unknown(column: pl.Series, written: Collection[str], labelled: Collection[str]) -> None:
    """Warn if a label is for a level that no member has, while a level that they have lacks a label."""
    if column.dtype.is_nested() or column.n_unique() > MAX_LEVELS:
        return
    present = [level_name(value) for value in column.drop_nulls().unique().sort()]
    unknown = [
        level for level in written if level not in present and not re.match(r"Q[0-9]|[\[<\u2265]|.* to <", level)
    ]
    if unknown and (bare := [level for level in present if level not in labelled]):
        hint = f"No one has the level {unknown[0]!r}. The levels without a label are: {', '.join(bare)}."
        warn("ignored_key.level", hint, f"labels.{column.name}")


def warn_about_labels(study: AnyStudy, names: Iterable[str] | None) -> None:
    """Warn about each label for a name that is neither a model nor among the `names` of the study's variables."""
    if names is None:
        return
    known = [name for name in dict.fromkeys([*names, *study.models]) if not is_internal(name)]
    for name in (name for name in study.labels if name not in known):
        reason = "no variable and no model has that name"
        warn("ignored_key.unused", suggest(name, known, "names"), f"labels.{name}", reason=reason)
