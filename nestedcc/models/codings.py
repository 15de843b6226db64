"""Convert each variable of a formula into numeric columns.

Factor levels and spline knots are fixed once, from the whole cohort. The statistics that quantile() and sd() need are
already part of the variable.
"""

from bisect import bisect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted, suggest
from nestedcc.models.formula import BANDS, MAX_COLUMNS, Variable
from nestedcc.models.splines import NaturalSpline
from nestedcc.reading.inference.text_types import first_unparsed
from nestedcc.reading.quantities import as_floats, band_numbers
from nestedcc.reading.values import check_scalar, to_float64, warn_if_values_are_similar
from nestedcc.study.built_in_names import INDEX_DATE

_MAX_NUMBERS_AS_LEVELS = 20
# Comparing text with up to this many levels, one by one, is faster than hashing it.
_MAX_LEVELS_COMPARED = 8


@dataclass(frozen=True)
class Coding:
    """The rule that converts one variable into numeric columns.

    On rows that the model does not use, the coded values are arbitrary.

    Attributes:
        label: The name of the variable as a whole.
        names: The name of each coded column. A factor has a column for every level, with the reference first.
        values: A function that converts the data into an array for each of `names`.
        is_factor: Whether the columns are the indicators of a factor's levels.
        knots: The knots of a spline.
        levels: The levels of a factor or of a 0/1 column.
        codes: For a factor or a 0/1 column, a function that gives each row's index in `levels`, or -1.
        order: The indexes of the `levels` in their natural order, in which the reference need not be the first.
        is_ordinal: Whether that order has a meaning, as it has for numbers and bands but not for text.
        empty: The level that holds only the missing values, if there is one.
    """

    label: str
    names: list[str]
    values: Callable[[pl.Series], list[Floats]]
    is_factor: bool = False
    knots: list[float] | None = None
    levels: list[str] = field(default_factory=list)
    codes: Callable[[pl.Series], Integers] | None = None
    order: list[int] = field(default_factory=list)
    is_ordinal: bool = False
    empty: str | None = None

    def flags(self, column: pl.Series) -> list[Flags]:
        """Return what `values` does, as booleans. The variable must be a factor or a 0/1 column."""
        assert self.codes is not None
        codes = self.codes(column)
        return [codes == k for k in range(len(self.levels))] if self.is_factor else [codes == 1]


def code_variable(variable: Variable, column: pl.Series, is_case: Flags, levels: pl.Series | None) -> Coding:
    """Choose the coding of a variable from its values.

    `column` has the values of the rows that the model can use, and `is_case` marks the cases among them. If `levels` is
    given, a factor takes its levels from there instead of from `column`.
    """
    name = variable.column
    if variable.function == "factor" or (variable.function is None and column.dtype in (pl.String, pl.Enum)):
        return _factor(variable, column if levels is None else levels.drop_nulls())
    check_numeric(column, variable.function or "A term")
    if variable.function == "cut":
        return _cut(variable)
    if variable.function == "quantile":
        return _quantile(variable)
    if variable.function == "spline":
        return _spline(name, int(variable.numbers[0]), as_floats(column.filter(is_case)))
    if variable.function is not None:
        check_logarithm(variable, column)
        label = f"{variable.logarithm}({name})" if variable.logarithm else name
        label, unit = (f"sd({label})", variable.statistics[0]) if variable.function == "sd" else (label, 1)
        return Coding(label, [label], lambda part: [transformed(variable, part) / unit])
    coding = Coding(name, [name], lambda part: [as_floats(part)])
    # The first rows are enough to rule out most continuous variables, which saves a pass over the whole column.
    is_binary = column.dtype != pl.Date and all(
        _binary_codes(part).min(initial=0) == 0 for part in (column.head(100), column)
    )
    return replace(coding, levels=["0", "1"], codes=_binary_codes, order=[0, 1]) if is_binary else coding


def transformed(variable: Variable, column: pl.Series) -> Floats:
    """Return a column's values, or their logarithms if the variable asks for them."""
    values = as_floats(column)
    return values if variable.logarithm is None else np.log(values) if variable.logarithm == "log" else np.log2(values)


def check_logarithm(variable: Variable, column: pl.Series) -> None:
    """Raise an InputError if the variable takes the logarithm of a value that has none."""
    if variable.logarithm and (count := int((as_floats(column) <= 0).sum())):
        raise InputError(
            f"{variable.logarithm}({column.name}) needs values above zero, but {column.name!r} is zero or less in "
            f"{counted(count, 'row')}. Leave those rows out, or compute a shifted column and take its log."
        )


def _binary_codes(column: pl.Series) -> Integers:
    """Return 0 or 1 where the column has that value, and -1 elsewhere."""
    values = (column.cast(pl.Int8) if column.dtype == pl.Boolean else column).to_numpy()
    return np.asarray(2 * (values == 1).view(np.int8) + (values == 0).view(np.int8) - 1)


def _categorical(
    variable: Variable, levels: list[str], codes: Callable[[pl.Series], Integers], level_of: Callable[[float], str]
) -> Coding:
    """Make a coding with an indicator for each level, after adding any level for missing values.

    `levels` and `codes` are in the natural order. `level_of` names the level that is meant by a number as `ref`.
    """
    name, is_cut, empty = variable.column, variable.function == "cut", variable.empty
    names = [name + level if is_cut else f"{name}[{level}]" for level in levels]
    if (added := None if empty in levels else empty) is not None:
        levels, names = [*levels, added], [*names, f"{name}[{added}]"]
    first = 0 if variable.reference is None or not levels else _find_reference(variable, levels, level_of)
    arranged = sorted(range(len(levels)), key=lambda k: k != first)
    position = np.array([*np.argsort(arranged), -1], np.int16)

    def arranged_codes(part: pl.Series) -> Integers:
        indexes = codes(part)
        if empty is not None and part.has_nulls():
            indexes = np.where(part.is_null().to_numpy(), np.int16(levels.index(empty)), indexes)
        return position.take(indexes) if first else indexes

    def indicators(part: pl.Series) -> list[Floats]:
        indexes = arranged_codes(part)
        return [(indexes == k).astype(np.float64) for k in range(len(levels))]

    # Those without a value come last, unless they are the reference, as people who were never exposed often are.
    order = list(range(len(levels))) if levels and levels[first] == added else position[:-1].tolist()
    return Coding(
        f"{variable.function}({name})" if variable.function in BANDS else name,
        [names[k] for k in arranged],
        indicators,
        is_factor=True,
        levels=[levels[k] for k in arranged],
        codes=arranged_codes,
        order=order,
        is_ordinal=variable.function in BANDS,
        empty=added,
    )


def check_numeric(column: pl.Series, used_by: str) -> None:
    """Raise an InputError unless the column holds finite numbers or booleans. `used_by` names what needs them."""
    if column.dtype in (pl.String, pl.Enum):
        raise InputError(
            f"{used_by}({column.name}) needs numbers, but the column is text, with values such as "
            f"{first_unparsed(column)!r}. Correct those values, or convert the column first: under [columns], "
            "or under [derived] for a measurement."
        )
    is_index_date = column.name == INDEX_DATE and column.dtype == pl.Date
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean or is_index_date):
        raise InputError(
            f"{column.name!r} holds {column.dtype} values, and a model needs numbers or text. "
            f"Compute a number from it first; for a date, under [columns]: year({column.name})."
        )
    if column.dtype.is_float() and (count := int(column.is_infinite().sum())):
        raise InputError(
            f"{column.name!r} is infinite in {counted(count, 'row')}, perhaps after a division by zero. "
            "Correct those values, or set them to missing."
        )


def level_name(level: object) -> str:
    """Return the name of a level, which is the same whether the level was stored as 2, as 2.0 or as text."""
    if isinstance(level, bool) or (isinstance(level, float) and level.is_integer() and abs(level) < 1e15):
        return str(int(level))
    return str(level)


def _factor(variable: Variable, column: pl.Series) -> Coding:
    """Code a variable as a factor. Its levels are sorted, except that a chosen reference comes first."""
    name = variable.column
    check_scalar(column, "A factor")
    levels = column.unique().drop_nulls().sort()
    if variable.function is None and column.dtype == pl.String:
        _warn_if_numbers_are_text(levels)
    warn_if_values_are_similar(levels, "levels")
    if len(levels) > MAX_COLUMNS:
        raise InputError(
            f"As a factor, {name!r} has {len(levels):,} levels, and a model may have {MAX_COLUMNS:,} columns. "
            "Group the levels, or match on the column instead."
        )
    labels = [level_name(level) for level in to_float64(levels)]
    if column.dtype == pl.Boolean and (word := (variable.reference or "").lower()) in ("true", "false"):
        variable = replace(variable, reference=level_name(word == "true"))

    def codes(part: pl.Series) -> Integers:
        if levels.dtype == part.dtype == pl.String and len(levels) <= _MAX_LEVELS_COMPARED:
            matches = ((part == level).fill_null(False).to_numpy() * np.int8(k) for k, level in enumerate(levels, 1))
            return np.asarray(sum(matches, np.full(len(part), -1, np.int8)))
        if not isinstance(levels.dtype, pl.Enum):
            return part.replace_strict(levels, np.arange(len(levels)), default=-1).to_numpy()
        indexes = np.full(len(levels.dtype.categories), -1, np.int32)
        indexes[levels.to_physical().to_numpy()] = np.arange(len(levels))
        return indexes.take(part.to_physical().fill_null(0).to_numpy())

    is_numeric = column.dtype.is_numeric()
    coding = _categorical(variable, labels, codes, level_name if is_numeric else lambda _: "")
    return replace(coding, is_ordinal=is_numeric)


def _warn_if_numbers_are_text(levels: pl.Series) -> None:
    """Warn if a text column looks like numbers, or raise an InputError if it has many distinct numbers.

    One value such as "<0.1", or decimal commas, can turn a numeric column into text, and so into an unintended factor.
    """
    numeric = int(levels.str.contains(r"^[+-]?[\d.,]*\d([eE][+-]?\d+| ?%)?$").sum())
    if numeric <= len(levels) / 2 or levels.str.contains(r"^\d+$").all():
        return
    hint = f"If it is a quantity, correct or convert it. If it is not, write factor({levels.name})."
    is_surely_a_quantity, examples = numeric > _MAX_NUMBERS_AS_LEVELS, [repr(first_unparsed(levels))]
    warn("numbers_as_text", hint, examples=examples, fatal=is_surely_a_quantity, column=levels.name)


def _find_reference(variable: Variable, levels: list[str], level_of: Callable[[float], str]) -> int:
    """Return the index in `levels` of the variable's reference, which is the name of a level or a number."""
    reference = written = str(variable.reference)
    if reference not in levels:
        with suppress(ValueError):
            reference = level_of(float(reference.replace(",", ".")))
    if reference not in levels:
        hint = suggest(written, levels, "levels")
        raise InputError(f"The reference {written!r} is not a level of {variable.column!r}. {hint}")
    return levels.index(reference)


def _cut(variable: Variable) -> Coding:
    """Code a number as a factor whose levels are the intervals between the breaks, closed on the left."""
    edges, breaks = [level_name(edge) for edge in variable.breaks], variable.breaks
    levels = [f"[{low}, {high})" for low, high in zip(["-inf", *edges], [*edges, "inf"], strict=True)]
    return _categorical(variable, levels, partial(band_numbers, breaks=breaks), lambda x: levels[bisect(breaks, x)])


def _quantile(variable: Variable) -> Coding:
    """Code a number as a factor whose levels Q1, Q2 and so on lie between its cut points. Zero may come before them."""
    levels = ["0"] * variable.zero + [f"Q{k + 1}" for k in range(int(variable.numbers[0]))]

    def codes(part: pl.Series) -> Integers:
        bands = band_numbers(part, variable.statistics)
        return np.where(as_floats(part) == 0, 0, bands + 1) if variable.zero else bands

    return _categorical(variable, levels, codes, lambda number: f"Q{level_name(number)}")


def _spline(name: str, df: int, case_values: Floats) -> Coding:
    """Code a number as a natural (restricted) cubic spline, with knots at quantiles of the cases' values.

    Column k is 1 at knot k and 0 at the other knots, so its ratio compares knot k with the lowest knot, knot 0.
    """
    label = f"spline({name}, {df})"
    knots = np.quantile(case_values, np.linspace(0, 1, df + 1)) if len(case_values) else np.zeros(df + 1)
    if not (np.diff(knots) > 0).all():
        raise InputError(
            f"{label} needs {df + 1} distinct knots, but the cases' quantiles are {', '.join(map(level_name, knots))}. "
            "Use fewer degrees of freedom, or cut()."
        )
    if not 1e-75 < knots[-1] - knots[0] < 1e75:
        raise InputError(f"{label} cannot be computed at the scale of {name!r}. Change its units under [columns].")
    curves, names = NaturalSpline(knots), [f"{label}[{k}]" for k in range(1, df + 1)]
    return Coding(label, names, lambda part: list(curves(as_floats(part))), knots=knots.tolist())
