"""What a model's coding needs to know of rows that are elsewhere: of people's values, only a factor's levels."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from nestedcc.models.codings import check_numeric, code_variable
from nestedcc.models.formula import MOST_COLUMNS, Formula, Variable

# For each column, values that lead to the same coding as all of its own.
LevelSummary: TypeAlias = dict[str, pl.Series]


def summarize_levels(formula: Formula, frame: pl.DataFrame) -> LevelSummary:
    """For those of the formula's columns that the frame has. A value that no model could take is an error."""
    variables, found = [variable for term in formula.terms for variable in term], {}
    for column in frame:
        own, values = [variable for variable in variables if variable.column == column.name], column.drop_nulls()
        is_text = column.dtype in (pl.String, pl.Enum)
        for function in [variable.function for variable in own] + ["offset"] * (column.name in formula.offsets):
            if function == "log":
                code_variable(Variable(column.name, function), values, np.empty(0, np.bool_), None)
            elif function != "factor" and (function or not is_text):
                check_numeric(values, function or "A term")
        if is_text or any(variable.function == "factor" for variable in own):
            found[column.name] = values.unique().head(MOST_COLUMNS + 1)
        else:
            is_binary = code_variable(Variable(column.name), values, np.empty(0, np.bool_), None).levels
            found[column.name] = pl.Series(column.name, [1 if is_binary else 2] * bool(len(values))).cast(column.dtype)
    return found


def as_rows(columns: Sequence[pl.Series]) -> pl.DataFrame:
    """Rows in which each of these values stands."""
    size = max(map(len, columns)) * all(map(len, columns))
    return pl.DataFrame([column.gather(np.arange(size) % max(len(column), 1)) for column in columns])
