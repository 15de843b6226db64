"""Resolve the names in a study's formulas that stand for several variables."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

from nestedcc.core.diagnostics import collect_warnings, under_key
from nestedcc.core.errors import InputError, suggest
from nestedcc.models.formula import expand_all, matching_names
from nestedcc.study.schema import Study, StudyT, with_changes


def with_all_expanded(study: StudyT, list_names: Callable[[], list[str]], measured: bool) -> StudyT:
    """Write out the patterns of all() and of `each`. `measured` says whether the table of [measurements] is open."""

    @cache
    def names() -> list[str]:
        # The tables are opened again later, when the formulas can say which columns to expect.
        with collect_warnings(log=False):
            return list_names()

    models = {}
    for name, model in study.models.items():
        is_pending = study.measurements is not None and not measured
        with under_key(f"models.{name}"):
            formula = expand_all(model.formula, names, is_pending)
        with under_key(f"models.{name}.each"):
            each = _scanned_columns(model.each, names(), is_pending) if model.each else ()
        if (formula, each) != (model.formula, model.each):
            models[name] = model.model_dump() | {"formula": formula, "each": each}
    return with_changes(study, models=study.model_dump()["models"] | models) if models else study


def _scanned_columns(patterns: Sequence[str], names: Sequence[str], may_be_pending: bool) -> tuple[str, ...]:
    """List the names that match these patterns. With `may_be_pending`, one that matches nothing is kept as a name."""
    known, columns = dict.fromkeys(names), list[str]()
    for pattern in patterns:
        matched = [pattern] if pattern in known and "*" not in pattern else matching_names(pattern, known)
        if not (matched or may_be_pending):
            raise InputError(f"nothing matches {pattern!r}. {suggest(pattern.replace('*', ''), known, 'names')}")
        columns += matched or [pattern.replace("*", "...")]
    return tuple(dict.fromkeys(columns))


def check_split_names(study: Study, in_models: Mapping[str, str]) -> None:
    """Raise an InputError if a formula names an exposure that `split` has replaced by several."""
    for name, exposure in study.exposures.items():
        if exposure.split and name in in_models:
            cause = f"{in_models[name]} names {name!r}, which split divides into one exposure for each group."
            raise InputError(f"{cause} Write all('{name}_*') for all of them.", key=in_models[name])
