"""How one variable of a formula becomes numbers. Levels and knots are fixed once, from the whole cohort."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted, suggest
from nestedcc.models.formula import MOST_COLUMNS, Variable
from nestedcc.reading.inference.text_types import first_misfit
from nestedcc.reading.values import check_plain, warn_if_values_are_similar, widened

_MOST_NUMBERS_AS_LEVELS = 20


@dataclass(frozen=True)
class Coding:
    """`values` gives an array for each of `names`. A factor has one for every level, the reference first.

    On rows outside the model, the values are arbitrary. A factor or a 0/1 column also has `levels`, and `codes` gives
    each row's place among them, or -1.
    """

    label: str
    names: list[str]
    values: Callable[[pl.Series], list[Floats]]
    is_factor: bool = False
    knots: list[float] | None = None
    levels: list[str] = field(default_factory=list)
    codes: Callable[[pl.Series], Integers] | None = None


def code_variable(variable: Variable, column: pl.Series, is_case: Flags, levels: pl.Series | None) -> Coding:
    """`column` has the values of the rows that the model can use, and `is_case` marks the cases among them.

    A factor takes its levels from `levels` instead, if those are given.
    """
    name = variable.column
    if variable.function == "factor" or (variable.function is None and column.dtype in (pl.String, pl.Enum)):
        return _factor(variable, column if levels is None else levels.drop_nulls())
    check_numeric(column, variable.function or "A term")
    if variable.function == "cut":
        return _cut(name, variable.numbers)
    if variable.function == "spline":
        return _spline(name, int(variable.numbers[0]), numbers_of(column.filter(is_case)))
    if variable.function == "log":
        if wrong := int((numbers_of(column) <= 0).sum()):
            raise InputError(
                f"log({name}) needs values above zero, but {name!r} is zero or less in {counted(wrong, 'row')}. "
                "Leave those rows out, or compute a shifted column and take its log."
            )
        return Coding(f"log({name})", [f"log({name})"], lambda part: [np.log(numbers_of(part))])
    coding = Coding(name, [name], lambda part: [numbers_of(part)])
    # The first rows tell most quantities, and spare a pass over them.
    is_binary = all(_binary_codes(part).min(initial=0) == 0 for part in (column.head(100), column))
    return replace(coding, levels=["0", "1"], codes=_binary_codes) if is_binary else coding


def _binary_codes(column: pl.Series) -> Integers:
    values = (column.cast(pl.Int8) if column.dtype == pl.Boolean else column).to_numpy()
    return np.asarray(2 * (values == 1).view(np.int8) + (values == 0).view(np.int8) - 1)


def _categorical(label: str, names: list[str], levels: list[str], codes: Callable[[pl.Series], Integers]) -> Coding:
    def indicators(part: pl.Series) -> list[Floats]:
        places = codes(part)
        return [(places == k).astype(np.float64) for k in range(len(levels))]

    return Coding(label, names, indicators, is_factor=True, levels=levels, codes=codes)


def check_numeric(column: pl.Series, user: str) -> None:
    if column.dtype in (pl.String, pl.Enum):
        raise InputError(
            f"{user}({column.name}) needs numbers, but the column is text, with values such as "
            f"{first_misfit(column)!r}. Correct those values, or convert the column first."
        )
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean):
        raise InputError(
            f"{column.name!r} holds {column.dtype} values, and a model needs numbers or text. "
            f"Compute a number from it first; for a date, under [columns]: year({column.name})."
        )
    if column.dtype.is_float() and (wrong := int(column.is_infinite().sum())):
        raise InputError(
            f"{column.name!r} is infinite in {counted(wrong, 'row')}, perhaps after a division by zero. "
            "Correct those values, or make them empty."
        )


def numbers_of(column: pl.Series) -> Floats:
    return column.cast(pl.Float64).to_numpy()


def level_name(level: object) -> str:
    """The same name whether a level was stored as 2, as 2.0 or as text."""
    if isinstance(level, bool) or (isinstance(level, float) and level.is_integer() and abs(level) < 1e15):
        return str(int(level))
    return str(level)


def _factor(variable: Variable, column: pl.Series) -> Coding:
    name = variable.column
    check_plain(column, "A factor")
    levels = column.unique().sort()
    if variable.function is None and column.dtype == pl.String:
        _check_not_a_quantity(levels)
    warn_if_values_are_similar(levels, "levels")
    if len(levels) > MOST_COLUMNS:
        raise InputError(
            f"As a factor, {name!r} has {len(levels):,} levels, and a model may have {MOST_COLUMNS:,} columns. "
            "Group the levels, or match on the column instead."
        )
    shown = [level_name(level) for level in widened(levels)]
    if variable.reference is not None and shown:
        reference = _find_reference(variable.reference, shown, column)
        order = [reference, *(k for k in range(len(shown)) if k != reference)]
        levels, shown = levels.gather(order), [shown[k] for k in order]

    def codes(part: pl.Series) -> Integers:
        if not isinstance(levels.dtype, pl.Enum):
            return part.replace_strict(levels, np.arange(len(levels)), default=-1).to_numpy()
        places = np.full(len(levels.dtype.categories), -1, np.int32)
        places[levels.to_physical().to_numpy()] = np.arange(len(levels))
        return places.take(part.to_physical().fill_null(0).to_numpy())

    return _categorical(name, [f"{name}[{level}]" for level in shown], shown, codes)


def _check_not_a_quantity(levels: pl.Series) -> None:
    """One "<0.1", or decimal commas, make a column of numbers text, and so a factor that no one meant."""
    numeric = int(levels.str.contains(r"^[+-]?[\d.,]*\d([eE][+-]?\d+| ?%)?$").sum())
    if numeric <= len(levels) / 2 or levels.str.contains(r"^\d+$").all():
        return
    hint = f"If it is a quantity, correct or convert it. If it is not, write factor({levels.name})."
    is_surely_a_quantity, examples = numeric > _MOST_NUMBERS_AS_LEVELS, [repr(first_misfit(levels))]
    warn("numbers_as_text", hint, examples=examples, fatal=is_surely_a_quantity, column=levels.name)


def _find_reference(reference: str, shown: list[str], column: pl.Series) -> int:
    if column.dtype == pl.Boolean:
        reference = {"true": "1", "false": "0"}.get(reference.lower(), reference)
    elif column.dtype.is_numeric() and reference not in shown:
        with suppress(ValueError):
            reference = level_name(float(reference.replace(",", ".")))
    if reference not in shown:
        raise InputError(
            f"The reference {reference!r} is not a level of {column.name!r}. {suggest(reference, shown, 'levels')}"
        )
    return shown.index(reference)


def _cut(name: str, breaks: tuple[float, ...]) -> Coding:
    edges = [level_name(edge) for edge in breaks]
    levels = [f"[{low}, {high})" for low, high in zip(["-inf", *edges], [*edges, "inf"], strict=True)]

    def codes(part: pl.Series) -> Integers:
        # In single precision, a value on a break equals it only if the break is rounded too.
        limits = np.array(breaks, np.float32 if part.dtype == pl.Float32 else np.float64)
        return np.searchsorted(limits, numbers_of(part), side="right")

    return _categorical(f"cut({name})", [name + level for level in levels], levels, codes)


def _spline(name: str, df: int, case_values: Floats) -> Coding:
    """Column k is 1 at knot k and 0 at the others, so its ratio compares knot k with the lowest, knot 0."""
    label = f"spline({name}, {df})"
    knots = np.quantile(case_values, np.linspace(0, 1, df + 1)) if len(case_values) else np.zeros(df + 1)
    if not (np.diff(knots) > 0).all():
        raise InputError(
            f"{label} needs {df + 1} distinct knots, but the cases' quantiles are {', '.join(map(level_name, knots))}. "
            "Use fewer degrees of freedom, or cut()."
        )
    if not 1e-75 < knots[-1] - knots[0] < 1e75:
        raise InputError(f"{label} cannot be worked out at the scale of {name!r}. Give it other units under [columns].")
    # Slow to import, and few studies need it.
    from scipy.interpolate import CubicSpline

    curves = CubicSpline(knots, np.eye(df + 1)[:, 1:], bc_type="natural")

    def basis(part: pl.Series) -> list[Floats]:
        values = numbers_of(part)
        inside = np.clip(values, knots[0], knots[-1])
        return list((curves(inside) + curves(inside, 1) * (values - inside)[:, None]).T)

    return Coding(label, [f"{label}[{k}]" for k in range(1, df + 1)], basis, knots=knots.tolist())
