"""Warn about terms that do not mean what their names suggest, or that cannot be estimated as they are written."""

from collections.abc import Collection, Iterator

import numpy as np
import polars as pl

from nestedcc.core.diagnostics import Diagnostic, diagnostic, warn
from nestedcc.models.codings import level_name
from nestedcc.models.formula import Variable
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.reading.quantities import as_floats

_MAX_CODES = 10
_AT_ZERO = "In this model, {term} is the ratio at {quantity} = 0, which lies outside the data."


def warn_about_terms(matrix: ModelMatrix, frame: pl.DataFrame) -> None:
    """Warn about breaks of cut() outside the data, and about interactions with a category that is coded as a number."""
    for variable in (variable for variable in matrix.codings if variable.function == "cut"):
        values = as_floats(frame[variable.column].drop_nulls())
        if len(values) and not (values.min() < variable.numbers[0] and variable.numbers[-1] <= values.max()):
            hint = "The numbers in cut() are the breaks, and not the number of groups. Each starts a band. "
            hint += f"The values run from {values.min():.4g} to {values.max():.4g}"
            hint += f"; for quartiles, write quantile({variable.column}, 4)."
            warn("break_outside_data", hint, column=variable.column)
    for term, variable in _ratios_at_zero(matrix, frame):
        if levels := _codes(frame[name := variable.column], variable):
            hint = f"Write factor({name}). Then {term} is the ratio at {name} = {level_name(levels[0])}."
            warn("ratio_at_zero", hint, term=term, column=name)


def remarks_on_terms(matrix: ModelMatrix, frame: pl.DataFrame) -> Iterator[Diagnostic]:
    """Yield a remark for each main effect that applies at an impossible value of a quantity that it interacts with."""
    for term, variable in _ratios_at_zero(matrix, frame):
        if not _codes(frame[variable.column], variable):
            hint = "To get the ratio at a typical value, subtract that value under [columns]."
            yield diagnostic("ratio_at_zero", _AT_ZERO, hint, term=term, quantity=matrix.codings[variable].label)


def advice_on_interactions(matrix: ModelMatrix, matched: Collection[str]) -> dict[int, str]:
    """Say what to write instead of each interaction of a factor with a matched factor that has no main effect.

    The levels of such an interaction add up to the matched factor, which does not vary within sets. The result is
    keyed by the position of each affected column.
    """
    main_effects, advice = {term[0] for term in matrix.terms if len(term) == 1}, {}
    for k, column in enumerate(matrix.columns):
        variables = [variable for variable, _ in column.parts]
        lacking = [variable for variable in variables if variable.column in matched and variable not in main_effects]
        if lacking and len(variables) > len(lacking) and all(matrix.codings[one].levels for one in variables):
            names = [
                f"{one.function}({one.column}{', ...' * bool(one.numbers)})" if one.function else one.column
                for one in variables
            ]
            advice[k] = f"{lacking[0].column} is matched on, so write {'*'.join(names)} instead"
    return advice


def _ratios_at_zero(matrix: ModelMatrix, frame: pl.DataFrame) -> Iterator[tuple[str, Variable]]:
    """Yield each term that also interacts with a quantity whose values do not reach zero, with that quantity."""
    terms = {frozenset(term) for term in matrix.terms}
    for term in (term for term in matrix.terms if len(term) > 1):
        for variable in (one for one in term if frozenset(term) - {one} in terms):
            coding, column = matrix.codings[variable], frame[variable.column].drop_nulls()
            if coding.levels or coding.knots or not len(column):
                continue
            with np.errstate(all="ignore"):
                values = coding.values(column)[0]
            if values.min() > 0 or values.max() < 0:
                yield ":".join(matrix.codings[other].label for other in term if other != variable), variable


def _codes(column: pl.Series, variable: Variable) -> list[float]:
    """List a plain column's values if they are a few whole numbers, which are likely to be the codes of categories."""
    values = column.drop_nulls().unique().sort()
    are_codes = variable.function is None and len(values) <= _MAX_CODES and (values % 1 == 0).all()
    return values.to_list() if are_codes else []
