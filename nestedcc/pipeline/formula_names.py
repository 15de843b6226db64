"""Resolve the names in a study's formulas that stand for several variables."""

from collections.abc import Callable, Mapping
from functools import cache

from nestedcc.core.diagnostics import collect_warnings, under_key
from nestedcc.core.errors import InputError
from nestedcc.models.formula import expand_all
from nestedcc.study.schema import Study, StudyT, with_changes


def with_all_expanded(study: StudyT, list_names: Callable[[], list[str]], measured: bool) -> StudyT:
    """Write out each all() in the study's formulas. `measured` says whether the table of [measurements] is open."""

    @cache
    def names() -> list[str]:
        # The tables are opened again later, when the formulas can say which columns to expect.
        with collect_warnings(log=False):
            return list_names()

    models = {}
    for name, model in study.models.items():
        with under_key(f"models.{name}"):
            formula = expand_all(model.formula, names, study.measurements is not None and not measured)
        if formula != model.formula:
            models[name] = model.model_dump() | {"formula": formula}
    return with_changes(study, models=study.model_dump()["models"] | models) if models else study


def check_split_names(study: Study, in_models: Mapping[str, str]) -> None:
    """Raise an InputError if a formula names an exposure that `split` has replaced by several."""
    for name, exposure in study.exposures.items():
        if exposure.split and name in in_models:
            cause = f"{in_models[name]} names {name!r}, which split divides into one exposure for each group."
            raise InputError(f"{cause} Write all('{name}_*') for all of them.", key=in_models[name])
