"""Compute the cut points of quantile() and the standard deviation of sd(), from a sample of cases and controls."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Floats
from nestedcc.core.errors import InputError, counted
from nestedcc.models.codings import check_numeric, transformed
from nestedcc.models.formula import Variable

# Gives the values of a column among the "controls", or among the "cases".
ValuesAmong: TypeAlias = Callable[[str, str], pl.Series]


def values_among(frame: pl.DataFrame, is_case: Flags, is_counted: Flags) -> ValuesAmong:
    """Make a `ValuesAmong` for the counted rows of a frame."""
    return lambda name, among: frame[name].filter(is_counted & (is_case == (among == "cases")))


def with_statistics(variable: Variable, values_of: ValuesAmong) -> Variable:
    """Return the variable with its `statistics`, if it needs any."""
    if not variable.needs_statistics:
        return variable
    column = values_of(variable.column, variable.among).drop_nulls()
    check_numeric(column, str(variable.function))
    with np.errstate(all="ignore"):
        values = transformed(variable, column)
    # A value without a logarithm is an error later, unless the model leaves its row out.
    values = values[np.isfinite(values) & ((values != 0) | (not variable.zero))]
    if len(values) < 2 or values.min() == values.max():
        kind = "other than zero" if variable.zero else "above zero" if variable.logarithm else ""
        raise InputError(
            f"{variable.function}({variable.column}) needs different values {kind}".rstrip()
            + f" among the {variable.among}, but there are fewer than two. Use the column as it is, or use cut()."
        )
    statistics = _cut_points(variable, values) if variable.function == "quantile" else [values.std(ddof=1)]
    return replace(variable, statistics=tuple(map(float, statistics)))


def _cut_points(variable: Variable, values: Floats) -> Floats:
    """Compute the type 7 quantiles, and raise an InputError if they would leave a group empty."""
    values, groups = np.sort(values), int(variable.numbers[0])
    # Integer arithmetic finds a quantile that is one of the values exactly, so that the value starts its group.
    below, remainder = np.divmod((len(values) - 1) * np.arange(1, groups), groups)
    cuts = values[below] + (values[below + 1] - values[below]) * remainder / groups
    if np.diff([0, *np.searchsorted(values, cuts), len(values)]).all():
        return np.asarray(cuts)
    distinct, counts = np.unique(values, return_counts=True)
    commonest = distinct[counts.argmax()]
    fix = "Add zero=true, to make zero the reference and cut the other values" if commonest == 0 else "Use fewer groups"
    raise InputError(
        f"quantile({variable.column}, {groups}) would have an empty group, because the value {commonest:g} occurs "
        f"{counted(int(counts.max()), 'time')} among the {len(values):,} {variable.among}. The cut points are "
        f"{', '.join(f'{cut:g}' for cut in cuts)}. {fix}, or give your own breaks to cut()."
    )
