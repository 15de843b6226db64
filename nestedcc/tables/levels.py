"""An exposure with several levels: each against a reference, and the trend over them."""

import math
from dataclasses import replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError
from nestedcc.core.roots import root_of_rising
from nestedcc.tables.counts import as_counts
from nestedcc.tables.odds import Method, odds_ratio
from nestedcc.tables.results import NO_INFORMATION, Estimate, begun, noted, with_ratio, with_test


def by_level(
    cases: ArrayLike, controls: ArrayLike, reference: int = 0, method: Method = "mantel-haenszel", level: float = 0.95
) -> list[Estimate]:
    """Each level's odds ratio against the one at the place `reference`, whose own is 1.

    The counts have an entry for each level, which may itself be a sequence with an entry for each stratum.
    """
    ill, well = _by_level_and_stratum(cases, controls)
    if isinstance(reference, bool) or not isinstance(reference, Integral) or not 0 <= reference < len(ill):
        raise InputError(f"reference is {reference!r}. Give the place of a level, from 0 to {len(ill) - 1}.")
    return [
        replace(begun("reference", level), estimate=1.0, lower=1.0, upper=1.0, se=0.0)
        if k == reference
        else odds_ratio(ill[k], ill[reference], well[k], well[reference], method, level)
        for k in range(len(ill))
    ]


def trend(cases: ArrayLike, controls: ArrayLike, scores: ArrayLike | None = None, level: float = 0.95) -> Estimate:
    """Cochran and Armitage's test, and the most likely odds ratio for each unit of `scores`, by default 0, 1, 2, ...

    The counts are as for `by_level`. With several strata it is Mantel's test, and there is no estimate.
    """
    ill, well = _by_level_and_stratum(cases, controls)
    values, is_crude = _as_scores(scores, len(ill)), ill.shape[1] == 1
    present = ill + well > 0
    varies = np.where(present, values[:, None], -np.inf).max(axis=0) > np.where(present, values[:, None], np.inf).min(0)
    kept = varies & ill.any(axis=0) & well.any(axis=0)
    ill, well = ill[:, kept], well[:, kept]
    people, total = ill + well, (ill + well).sum(axis=0)
    centred = values[:, None] - values @ people / total
    spread = ill.sum(axis=0) * well.sum(axis=0) * (people * centred**2).sum(axis=0) / total
    # With N in place of N - 1, the variance in matched pairs would be half of what it is.
    variance = float((spread / (total - (not is_crude))).sum()) if is_crude or (total > 1).all() else 0.0
    result = begun("odds ratio for each unit of score", level, len(total))
    result = with_test(result, float((ill * centred).sum()), variance)
    if not is_crude:
        result = replace(result, measure="trend", estimate=None, lower=None, upper=None, se=None)
    if not len(total):
        return noted(result, NO_INFORMATION)
    return _with_slope(result, ill[:, 0], well[:, 0], centred[:, 0]) if is_crude else result


def _with_slope(result: Estimate, ill: Floats, well: Floats, scores: Floats) -> Estimate:
    for sign, ratio in ((1, math.inf), (-1, 0.0)):
        if (sign * scores[ill > 0]).min() >= (sign * scores[well > 0]).max():
            return noted(replace(result, estimate=ratio), "the scores separate the cases from the controls")
    people, unit = ill + well, float(np.abs(scores[ill + well > 0]).max())
    scores = scores / unit

    def chances(slope: float) -> Floats:
        intercept = root_of_rising(lambda own: float(people @ expit(own + slope * scores) - ill.sum()))
        return np.asarray(expit(intercept + slope * scores))

    slope = root_of_rising(lambda own: float((people * chances(own) - ill) @ scores))
    weights = people * chances(slope) * (1 - chances(slope))
    information = weights @ (scores - weights @ scores / weights.sum()) ** 2
    if not abs(slope / unit) < 700:
        return noted(result, "the ratio for one unit is beyond all numbers: give the scores in other units")
    return with_ratio(result, math.exp(slope / unit), 1 / (information * unit**2))


def _by_level_and_stratum(cases: ArrayLike, controls: ArrayLike) -> list[Floats]:
    counts = as_counts(2, cases=cases, controls=controls)
    if len(counts[0]) < 2:
        raise InputError("cases and controls need an entry for each level, and there must be two levels or more.")
    return counts


def _as_scores(scores: ArrayLike | None, levels: int) -> Floats:
    try:
        values = np.asarray(np.arange(levels) if scores is None else scores, np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (levels,) or not np.isfinite(values).all():
        raise InputError(f"scores is {scores!r}. Give a number for each of the {levels} levels.")
    return values
