"""A model's splines, as curves."""

from collections.abc import Iterator, Mapping
from statistics import NormalDist

import numpy as np
import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.results import SplineCurve
from nestedcc.core.arrays import Floats
from nestedcc.core.formatting import round_step
from nestedcc.models.codings import numbers_of
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Variable
from nestedcc.models.model_matrix import ModelMatrix

_POINTS = 60
# So many cases at either end, or this share, lie beyond the curve. Its ends are then no one's values.
_FEWEST_BEYOND, _SHARE_BEYOND = 3, 0.02
_MOST_GROUPS = 6


def spline_curves(analysis: Analysis, fits: Mapping[str, Fit]) -> Iterator[SplineCurve]:
    design = analysis.matrix
    for variable in (own for own in design.codings if own.function == "spline"):
        sample = analysis.sample
        values = np.sort(numbers_of(sample.frame[variable.column].filter(sample.spells.is_case).drop_nulls()))
        beyond = max(_FEWEST_BEYOND, int(_SHARE_BEYOND * len(values)))
        if len(values) < 4 * beyond or not (span := values[-beyond - 1] - values[beyond]):
            continue
        step = round_step(span, 40)
        low, reference, high = (
            step * round(own / step) for own in (values[beyond], np.median(values), values[-beyond - 1])
        )
        grid = np.union1d(np.linspace(low, high, _POINTS), [reference])
        basis = np.array(design.codings[variable].values(pl.Series([*grid, reference])))
        for label, levels in _groups(design, variable):
            contrast = _contrast(design, variable, basis[:, :-1] - basis[:, -1:], levels)
            parts = [_points(kind, fit, grid, contrast, analysis.spec.keys.level) for kind, fit in fits.items()]
            if len(points := pl.concat(parts)):
                yield SplineCurve(variable.column, label, reference, points)


def _groups(design: ModelMatrix, spline: Variable) -> Iterator[tuple[str | None, dict[Variable, int]]]:
    """A curve for each level of the first variable that the spline is crossed with. Others are at their reference."""
    crossed = [other for column in design.columns if spline in dict(column.parts) for other, _ in column.parts]
    others = [other for other in dict.fromkeys(crossed) if other != spline]
    first = next((other for other in others if 0 < len(design.codings[other].levels) <= _MOST_GROUPS), None)
    fixed = [f"{own.column} = {[*design.codings[own].levels, '0'][0]}" for own in others if own != first]
    if first is None:
        yield ", ".join(fixed) or None, {}
        return
    for k, level in enumerate(design.codings[first].levels):
        yield ", ".join([f"{first.column} = {level}", *fixed]), {first: k}


def _contrast(design: ModelMatrix, spline: Variable, basis: Floats, levels: Mapping[Variable, int]) -> Floats:
    """For each column of the model, how it differs at each point from the reference."""
    contrast = np.zeros((len(design.columns), basis.shape[1]))
    for k, column in enumerate(design.columns):
        parts = dict(column.parts)
        # A 0/1 column is in force at 1, and a factor's indicator at its own level.
        if spline in parts and all(
            levels.get(other, 0) == (part if design.codings[other].is_factor else 1)
            for other, part in parts.items()
            if other != spline
        ):
            contrast[k] = basis[parts[spline]]
    return contrast


def _points(kind: str, fit: Fit, grid: Floats, contrast: Floats, level: float) -> pl.DataFrame:
    """None, if a term that the curve needs has no estimate."""
    used = np.flatnonzero(contrast.any(axis=1))
    log_ratio = fit.coef[used] @ contrast[used]
    variance = ((fit.covariance[np.ix_(used, used)] @ contrast[used]) * contrast[used]).sum(axis=0)
    margin = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(np.maximum(variance, 0))
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([log_ratio, log_ratio - margin, log_ratio + margin])
    points = pl.DataFrame({"analysis": kind, "x": grid, "ratio": ratio, "lower": lower, "upper": upper})
    return points if len(used) and np.isfinite(log_ratio).all() else points.clear()
