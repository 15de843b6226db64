"""Analyse an exposure with several levels: each level against a reference, and the trend across them."""

import math
from dataclasses import replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError
from nestedcc.core.roots import find_root
from nestedcc.tables.counts import as_counts
from nestedcc.tables.odds import Method, odds_ratio
from nestedcc.tables.results import NO_INFORMATION, Estimate, blank_estimate, with_note, with_ratio, with_test


def by_level(
    cases: ArrayLike, controls: ArrayLike, reference: int = 0, method: Method = "mantel-haenszel", level: float = 0.95
) -> list[Estimate]:
    """Estimate the odds ratio of each exposure level against a reference level.

    Args:
        cases: The number of cases at each level. Each entry may itself be a sequence with one entry for each stratum.
        controls: The number of controls, in the same shape.
        reference: The position of the reference level, counted from 0.
        method: The estimator, as for `odds_ratio`.
        level: The confidence level.

    Returns:
        An estimate for each level, in order. The odds ratio of the reference level is 1.

    Example:
        These counts are from dos Santos Silva, Cancer Epidemiology: Principles and Methods (1999), chapter 9.

        >>> import nestedcc as ncc
        >>> results = ncc.tables.by_level(cases=[265, 125, 46], controls=[305, 74, 8])
        >>> [round(result.estimate, 3) for result in results]
        [1.0, 1.944, 6.618]
    """
    n_cases, n_controls = _by_level_and_stratum(cases, controls)
    if isinstance(reference, bool) or not isinstance(reference, Integral) or not 0 <= reference < len(n_cases):
        raise InputError(f"reference is {reference!r}. Give the position of a level, from 0 to {len(n_cases) - 1}.")
    return [
        replace(blank_estimate("reference", level), estimate=1.0, lower=1.0, upper=1.0, se=0.0)
        if k == reference
        else odds_ratio(n_cases[k], n_cases[reference], n_controls[k], n_controls[reference], method, level)
        for k in range(len(n_cases))
    ]


def trend(cases: ArrayLike, controls: ArrayLike, scores: ArrayLike | None = None, level: float = 0.95) -> Estimate:
    """Test for a linear trend in the odds across exposure levels, with the Cochran-Armitage test.

    With several strata, the test is Mantel's, and there is no estimate.

    Args:
        cases: The number of cases at each level. Each entry may itself be a sequence with one entry for each stratum.
        controls: The number of controls, in the same shape.
        scores: A number for each level. The default is 0, 1, 2 and so on.
        level: The confidence level.

    Returns:
        The test and, for one stratum, the maximum likelihood estimate of the odds ratio per unit of score.

    Example:
        These counts are from dos Santos Silva, Cancer Epidemiology: Principles and Methods (1999), chapter 9.

        >>> import nestedcc as ncc
        >>> result = ncc.tables.trend(cases=[265, 125, 46], controls=[305, 74, 8])
        >>> round(result.statistic, 2), result.df
        (39.48, 1)
    """
    n_cases, n_controls = _by_level_and_stratum(cases, controls)
    values, is_crude = _as_scores(scores, len(n_cases)), n_cases.shape[1] == 1
    present = n_cases + n_controls > 0
    varies = np.where(present, values[:, None], -np.inf).max(axis=0) > np.where(present, values[:, None], np.inf).min(0)
    kept = varies & n_cases.any(axis=0) & n_controls.any(axis=0)
    n_cases, n_controls = n_cases[:, kept], n_controls[:, kept]
    people, total = n_cases + n_controls, (n_cases + n_controls).sum(axis=0)
    centred = values[:, None] - values @ people / total
    spread = n_cases.sum(axis=0) * n_controls.sum(axis=0) * (people * centred**2).sum(axis=0) / total
    # Strata need N - 1 here. With N, the variance for matched pairs would be half of the true variance.
    variance = float((spread / (total - (not is_crude))).sum()) if is_crude or (total > 1).all() else 0.0
    result = blank_estimate("odds ratio for each unit of score", level, len(total))
    result = with_test(result, float((n_cases * centred).sum()), variance)
    if not is_crude:
        result = replace(result, measure="trend", estimate=None, lower=None, upper=None, se=None)
    if not len(total):
        return with_note(result, NO_INFORMATION)
    return _with_slope(result, n_cases[:, 0], n_controls[:, 0], centred[:, 0]) if is_crude else result


def _with_slope(result: Estimate, cases: Floats, controls: Floats, scores: Floats) -> Estimate:
    """Add the odds ratio per unit of score, from a logistic regression on the scores."""
    for sign, ratio in ((1, math.inf), (-1, 0.0)):
        if (sign * scores[cases > 0]).min() >= (sign * scores[controls > 0]).max():
            return with_note(replace(result, estimate=ratio), "the scores separate the cases from the controls")
    people, unit = cases + controls, float(np.abs(scores[cases + controls > 0]).max())
    scores = scores / unit

    def risks(slope: float) -> Floats:
        intercept = find_root(lambda trial: float(people @ expit(trial + slope * scores) - cases.sum()))
        return np.asarray(expit(intercept + slope * scores))

    slope = find_root(lambda trial: float((people * risks(trial) - cases) @ scores))
    weights = people * risks(slope) * (1 - risks(slope))
    information = weights @ (scores - weights @ scores / weights.sum()) ** 2
    if not abs(slope / unit) < 700:
        return with_note(result, "the ratio for one unit is beyond all numbers: give the scores in other units")
    return with_ratio(result, math.exp(slope / unit), 1 / (information * unit**2))


def _by_level_and_stratum(cases: ArrayLike, controls: ArrayLike) -> list[Floats]:
    """Convert the counts to arrays with a row for each level and a column for each stratum."""
    counts = as_counts(2, cases=cases, controls=controls)
    if len(counts[0]) < 2:
        raise InputError("cases and controls need an entry for each level, and there must be two levels or more.")
    return counts


def _as_scores(scores: ArrayLike | None, levels: int) -> Floats:
    """Check that there is a finite score for each level, and return the scores as an array."""
    try:
        values = np.asarray(np.arange(levels) if scores is None else scores, np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (levels,) or not np.isfinite(values).all():
        raise InputError(f"scores is {scores!r}. Give a number for each of the {levels} levels.")
    return values
