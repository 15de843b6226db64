"""Collect each shard's factor levels, so that all shards build the same model matrix.

Factor levels are the only values from people's data that a summary contains.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from nestedcc.models.codings import check_logarithm, check_numeric, code_variable
from nestedcc.models.formula import MAX_COLUMNS, Formula, Variable

# For each column, a few values that give the same coding as the whole column would.
LevelSummary: TypeAlias = dict[str, pl.Series]


def summarize_levels(formula: Formula, frame: pl.DataFrame) -> LevelSummary:
    """Summarize each of the formula's columns that the frame has.

    A factor is summarized by its levels. Any other column is summarized by one placeholder: 1 if it is a 0/1 column,
    and otherwise 2. A value that no model could use raises an InputError.
    """
    variables, levels = [variable for term in formula.terms for variable in term], {}
    for column in frame:
        uses, values = [variable for variable in variables if variable.column == column.name], column.drop_nulls()
        is_text = column.dtype in (pl.String, pl.Enum)
        for variable in uses + [Variable(column.name, "offset")] * (column.name in formula.offsets):
            if variable.function != "factor" and (variable.function or not is_text):
                check_numeric(values, variable.function or "A term")
                check_logarithm(variable, values)
        if is_text or any(variable.function == "factor" for variable in uses):
            levels[column.name] = values.unique().head(MAX_COLUMNS + 1)
        else:
            is_binary = code_variable(Variable(column.name), values, np.empty(0, np.bool_), None).levels
            levels[column.name] = pl.Series(column.name, [1 if is_binary else 2] * bool(len(values))).cast(column.dtype)
    return levels


def levels_as_frame(columns: Sequence[pl.Series]) -> pl.DataFrame:
    """Make a frame that contains all of these values, by repeating the shorter columns.

    The frame has no rows if any column has no values.
    """
    size = max(map(len, columns)) * all(map(len, columns))
    return pl.DataFrame([column.gather(np.arange(size) % max(len(column), 1)) for column in columns])
