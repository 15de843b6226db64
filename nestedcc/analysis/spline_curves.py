"""Compute the fitted curves of a model's spline terms, for the report."""

from collections.abc import Iterator, Mapping
from statistics import NormalDist

import numpy as np
import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.results import SplineCurve
from nestedcc.core.arrays import Floats
from nestedcc.core.formatting import round_step
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Variable
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.reading.quantities import as_floats

_POINTS = 60
# At each end, at least this number and this fraction of cases lie beyond the curve, so its ends reveal no one's value.
_MIN_BEYOND, _SHARE_BEYOND = 3, 0.02
_MAX_GROUPS = 6


def spline_curves(analysis: Analysis, fits: Mapping[str, Fit]) -> Iterator[SplineCurve]:
    """Yield the curves of each spline term, relative to the cases' rounded median. A term with few cases has none."""
    matrix = analysis.matrix
    for variable in (variable for variable in matrix.codings if variable.function == "spline"):
        sample = analysis.sample
        values = np.sort(as_floats(sample.frame[variable.column].filter(sample.spells.is_case).drop_nulls()))
        beyond = max(_MIN_BEYOND, int(_SHARE_BEYOND * len(values)))
        if len(values) < 4 * beyond or not (span := values[-beyond - 1] - values[beyond]):
            continue
        step = round_step(span, 40)
        exact = (values[beyond], np.median(values), values[-beyond - 1])
        low, reference, high = (step * round(value / step) for value in exact)
        grid = np.union1d(np.linspace(low, high, _POINTS), [reference])
        basis = np.array(matrix.codings[variable].values(pl.Series([*grid, reference])))
        for group, levels in _groups(matrix, variable):
            contrast = _contrast(matrix, variable, basis[:, :-1] - basis[:, -1:], levels)
            parts = [_points(kind, fit, grid, contrast, analysis.spec.keys.level) for kind, fit in fits.items()]
            if len(points := pl.concat(parts)):
                yield SplineCurve(variable.column, group, reference, points)


def _groups(matrix: ModelMatrix, spline: Variable) -> Iterator[tuple[list[tuple[Variable, str]], dict[Variable, int]]]:
    """Yield the values that each curve of a spline is for, and the indexes of their levels.

    There is a curve for each level of the first variable with few enough levels that interacts with the spline. Any
    other such variables are held at their reference values.
    """
    crossed = [other for column in matrix.columns if spline in dict(column.parts) for other, _ in column.parts]
    others = [other for other in dict.fromkeys(crossed) if other != spline]
    first = next((other for other in others if 0 < len(matrix.codings[other].levels) <= _MAX_GROUPS), None)
    fixed = [(other, [*matrix.codings[other].levels, "0"][0]) for other in others if other != first]
    if first is None:
        yield fixed, {}
        return
    for k, level in enumerate(matrix.codings[first].levels):
        yield [(first, level), *fixed], {first: k}


def _contrast(matrix: ModelMatrix, spline: Variable, basis: Floats, levels: Mapping[Variable, int]) -> Floats:
    """Compute the difference between each point of the curve and the reference, in each column of the model."""
    contrast = np.zeros((len(matrix.columns), basis.shape[1]))
    for k, column in enumerate(matrix.columns):
        parts = dict(column.parts)
        # A 0/1 variable switches the column on at 1, and a factor does so at the level of its indicator.
        needed = {other: part if matrix.codings[other].is_factor else 1 for other, part in parts.items()}
        if spline in parts and all(levels.get(other, 0) == needed[other] for other in parts if other != spline):
            contrast[k] = basis[parts[spline]]
    return contrast


def _points(kind: str, fit: Fit, grid: Floats, contrast: Floats, level: float) -> pl.DataFrame:
    """Compute the ratio and its confidence limits at each point. There are no rows if a needed term has no estimate."""
    used = np.flatnonzero(contrast.any(axis=1))
    log_ratio = fit.coef[used] @ contrast[used]
    variance = ((fit.covariance[np.ix_(used, used)] @ contrast[used]) * contrast[used]).sum(axis=0)
    margin = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(np.maximum(variance, 0))
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([log_ratio, log_ratio - margin, log_ratio + margin])
    points = pl.DataFrame({"analysis": kind, "x": grid, "ratio": ratio, "lower": lower, "upper": upper})
    return points if len(used) and np.isfinite(log_ratio).all() else points.clear()
