"""Evaluate the columns and SQL expressions that a study key names in a table of records, and check their values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.errors import InputError, amend_errors
from nestedcc.reading.inference.text_types import first_unparsed, infer_type
from nestedcc.reading.missing_words import MISSING_WORDS
from nestedcc.reading.names import is_column, require_column
from nestedcc.reading.streams import ColumnTypes
from nestedcc.reading.time_columns import as_numbers
from nestedcc.reading.uses import Use
from nestedcc.reading.values import is_all_missing, is_dated, normalize

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression


_ONLY_ITS_OWN = (
    " Only the columns of the table of records can be used here, and not those of the cohort. To select records by "
    'their time, use window, lag or at = "entry". To combine an exposure with a column of the cohort, use [derived].'
)
ONLY_NUMBERS = (
    "Leave those records out with where, or write an SQL expression that gives a number, such as "
    "\"CASE WHEN result = 'positive' THEN 1 ELSE 0 END\"."
)
_ONLY_LENGTHS = 'For a column with the end of each record, subtract its start, as in days = "stop - start".'


class Operand:
    """An operand is a column of a table of records, or an SQL expression over its columns.

    Without a `use`, it is a condition. A plain column is given as it is stored, unless `is_typed`.
    """

    def __init__(self, text: str, names: Sequence[str], key: str, use: Use = Use.NONE, is_typed: bool = False) -> None:
        self.text, self.key, self.use, self._is_condition, self.is_typed = text, key, use, not use, is_typed
        self.expression: Expression | None = None
        if is_column(text, names) and not self._is_condition:
            require_column(text, names, key)
        else:
            # Imported here, so that a study without SQL loads DuckDB on the audit's thread, in parallel with the draw.
            from nestedcc.reading.sql import expressions

            try:
                self.expression = expressions.Expression(text, names, key)
            except InputError as error:
                with amend_errors(after=_ONLY_ITS_OWN * (error.problems[0].code == "unknown_sql_column")):
                    raise
        self.columns = self.expression.columns if self.expression else [text]

    def uses(self, times: Sequence[str]) -> dict[str, Use]:
        """Return how the operand uses each of its columns. `times` are the columns that hold times."""
        return self.expression.uses(self.use, times) if self.expression else {self.text: self.use}

    def evaluate(self, batch: pl.DataFrame, types: ColumnTypes, rows: Integers | slice) -> pl.Series:
        """Compute the operand for these rows of the batch."""
        if self.expression is None:
            return types.infer_type(batch[self.text][rows]) if self.is_typed else batch[self.text][rows]
        # An expression without columns still needs the number of rows.
        inputs = pl.DataFrame([types.infer_type(batch[name][rows]) for name in self.columns or batch.columns[:1]])
        evaluate = self.expression.holds if self._is_condition else self.expression.evaluate
        return evaluate(inputs).alias(self.text)


def column_of(operand: Operand, batch: pl.DataFrame, types: ColumnTypes, rows: Integers) -> pl.Series:
    """Evaluate an operand. Numbers that are stored as text are rewritten in plain form, unless they are codes."""
    column = normalize(operand.evaluate(batch, types, rows))
    is_stored_text = column.dtype == pl.String and operand.expression is None and operand.use == Use.NUMBER
    return types.numbers(column) if is_stored_text else column


def as_quantities(operand: Operand, column: pl.Series, hint: str = ONLY_NUMBERS) -> Floats:
    """Convert the selected records' values to numbers, and reject invalid ones.

    Only the selected records must hold numbers, because other tests in a table of results may hold text.
    """
    if column.dtype == pl.String:
        text = column.replace(MISSING_WORDS, None)
        numbers = text.cast(pl.Float64, strict=False)
        column = numbers if numbers.null_count() == text.null_count() else infer_type(text)
    if column.dtype == pl.Duration:
        column = column.dt.total_days(fractional=True)
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean or is_all_missing(column)):
        cause = f"{operand.key} needs numbers, but {column.name!r} has values such as {first_unparsed(column)!r}."
        raise InputError(f"{cause} {hint}", key=operand.key)
    values = as_numbers(column)
    _reject(operand, column, values[np.isinf(values)], "not finite")
    return values


def as_days(operand: Operand, column: pl.Series) -> Floats:
    """Convert the lengths of the selected records to numbers, and reject negative ones."""
    is_date = is_dated(column) or (column.dtype == pl.String and is_dated(infer_type(column.head(100))))
    days = as_quantities(operand, column, _ONLY_LENGTHS if is_date else ONLY_NUMBERS)
    _reject(operand, column, days[days < 0], "not a valid number of days")
    return days


def _reject(operand: Operand, column: pl.Series, invalid: Floats, problem: str) -> None:
    """Raise an InputError if there are any `invalid` values."""
    if len(invalid):
        cause = f"{operand.key}: {column.name!r} holds {invalid[0]:g}, which is {problem}."
        raise InputError(f"{cause} Correct such records, or leave them out with where.", key=operand.key)
