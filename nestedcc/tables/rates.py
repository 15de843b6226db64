"""Analyse events in person-time: rate ratios, direct standardization and the SMR."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, gammainc, gammaincc, gammaincinv, log_expit

from nestedcc.core.arguments import check_choice
from nestedcc.core.arrays import Flags, Floats
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.core.roots import find_root
from nestedcc.tables.counts import as_counts, check_whole
from nestedcc.tables.homogeneity import homogeneity
from nestedcc.tables.results import (
    NO_INFORMATION,
    Estimate,
    blank_estimate,
    rates_with_limits,
    tail_of,
    with_note,
    with_ratio,
    with_test,
)

Method = Literal["mantel-haenszel", "likelihood", "standardized"]

_NAMES = {
    "mantel-haenszel": "Mantel-Haenszel rate ratio",
    "likelihood": "most likely rate ratio",
    "standardized": "ratio of standardized rates",
}


def rate_ratio(
    exposed_events: ArrayLike,
    exposed_time: ArrayLike,
    unexposed_events: ArrayLike,
    unexposed_time: ArrayLike,
    method: Method = "mantel-haenszel",
    level: float = 0.95,
    weights: ArrayLike | None = None,
) -> Estimate:
    """Estimate the incidence rate ratio of two groups, or the common rate ratio of several strata.

    Each count and time is a number, or a sequence with one entry for each stratum.

    Args:
        exposed_events: The number of events among the exposed.
        exposed_time: The person-time of the exposed.
        unexposed_events: The number of events among the unexposed.
        unexposed_time: The person-time of the unexposed.
        method: "mantel-haenszel", "likelihood" for maximum likelihood, or "standardized" for the ratio of two directly
            standardized rates.
        level: The confidence level.
        weights: The weight of each stratum in the standard population. Give it only with `method="standardized"`, which
            needs it.

    Returns:
        The rate ratio with its confidence interval and the score test. A common ratio of several informative strata
        also has a test of homogeneity, unless it is 0 or infinite.

    Example:
        These three strata are from Clayton and Hills, Statistical Models in Epidemiology (1993).

        >>> import nestedcc as ncc
        >>> exposed = [2, 12, 14], [311.9, 878.1, 667.5]
        >>> unexposed = [4, 5, 8], [607.9, 1272.1, 888.9]
        >>> result = ncc.tables.rate_ratio(*exposed, *unexposed, level=0.9)
        >>> round(result.estimate, 2), round(result.lower, 2), round(result.upper, 2)
        (2.4, 1.44, 4.01)
    """
    check_choice("method", method, _NAMES)
    if (weights is None) == (method == "standardized"):
        raise InputError('weights and method = "standardized" go together. Give both, or neither.')
    exposed = {"exposed_events": exposed_events, "exposed_time": exposed_time}
    d1, y1, d0, y0 = as_counts(1, **exposed, unexposed_events=unexposed_events, unexposed_time=unexposed_time)
    _check_time(d1, y1, "exposed_time")
    _check_time(d0, y0, "unexposed_time")
    if weights is not None:
        result = common_rate_ratio(d1, y1, d0, y0, "mantel-haenszel", level)
        tested = blank_estimate(_NAMES[method], level)
        tested = replace(tested, statistic=result.statistic, df=1, p_value=result.p_value)
        return _standardized_ratio(tested, d1, y1, d0, y0, as_counts(exposed_events=d1, weights=weights)[1])
    result = common_rate_ratio(d1, y1, d0, y0, method, level)
    if not (result.estimate and math.isfinite(result.estimate)):
        return result
    kept = _informative(d1, y1, d0, y0)
    events = (d1 + d0)[kept]
    shares = np.array([result.estimate * y1[kept], y0[kept]]) / (result.estimate * y1[kept] + y0[kept])
    test = homogeneity(d1[kept] - events * shares[0], events * shares.prod(axis=0), events * shares.min(axis=0))
    return replace(result, homogeneity=test)


def common_rate_ratio(d1: Floats, y1: Floats, d0: Floats, y0: Floats, method: Method, level: float) -> Estimate:
    """Estimate the common rate ratio, with the score test.

    `d1` and `y1` are the events and the person-time of the exposed in each stratum, and `d0` and `y0` those of the
    unexposed. The Mantel-Haenszel estimate is q / r, as in docs/tables.md.
    """
    kept = _informative(d1, y1, d0, y0)
    d1, y1, d0, y0 = d1[kept], y1[kept], d0[kept], y0[kept]
    events, exposed, unexposed = d1 + d0, y1 / (y1 + y0), y0 / (y1 + y0)
    q, r = float((d1 * unexposed).sum()), float((d0 * exposed).sum())
    variance = (events * exposed * unexposed).sum()
    result = with_test(blank_estimate(_NAMES[method], level, len(events)), q - r, variance)
    if not len(events):
        return with_note(result, NO_INFORMATION)
    log_odds = np.log(y1) - np.log(y0)
    if not (q and r):
        # The exact limit is the ratio at which all events fall in this one group with the tail probability.
        sign, tail = 1 if q else -1, math.log(tail_of(result))
        limit = math.exp(sign * find_root(lambda log: float(events @ log_expit(log + sign * log_odds)) - tail))
        result = replace(result, estimate=math.inf, lower=limit) if q else replace(result, estimate=0.0, upper=limit)
        return with_note(result, "one group has no events, so the interval is the exact one")
    if method == "mantel-haenszel":
        return with_ratio(result, q / r, variance / (q * r))
    log_ratio = find_root(lambda log: float(events @ expit(log + log_odds) - d1.sum()), math.log(q / r))
    information = events @ (expit(log_ratio + log_odds) * expit(-log_ratio - log_odds))
    return with_ratio(result, math.exp(log_ratio), 1 / information)


def standardized_rate(events: ArrayLike, person_time: ArrayLike, weights: ArrayLike, level: float = 0.95) -> Estimate:
    """Compute a directly standardized rate, which is the weighted mean of the rates in the strata.

    A stratum that has a weight but no person-time is left out with a warning, and the other weights are rescaled.

    Args:
        events: The number of events in each stratum.
        person_time: The person-time in each stratum.
        weights: The weight of each stratum. The weights need not add up to 1, so they can be the numbers of people in a
            standard population.
        level: The confidence level.

    Returns:
        The rate in events per unit of time, with its standard error and Fay and Feuer's confidence interval.

    Example:
        These three strata are from Clayton and Hills, Statistical Models in Epidemiology (1993).

        >>> import nestedcc as ncc
        >>> result = ncc.tables.standardized_rate([2, 12, 14], [311.9, 878.1, 667.5], weights=[0.2, 0.5, 0.3])
        >>> round(1000 * result.estimate, 2)
        14.41
    """
    events, time, weights = as_counts(events=events, person_time=person_time, weights=weights)
    _check_time(events, time, "person_time")
    result, kept = _usable_strata(blank_estimate("standardized rate", level), weights, time > 0)
    if not kept.any():
        return result
    per_event = weights[kept] / weights[kept].sum() / time[kept]
    rate, variance = float(per_event @ events[kept]), float(per_event**2 @ events[kept])
    largest = float(per_event.max())

    def gamma_quantile(mean: float, variance: float, probability: float) -> float:
        return float(gammaincinv(mean**2 / variance, probability) * variance / mean) if mean else 0.0

    lower = gamma_quantile(rate, variance, tail_of(result))
    upper = gamma_quantile(rate + largest, variance + largest**2, 1 - tail_of(result))
    return replace(result, estimate=rate, se=math.sqrt(variance), lower=lower, upper=upper)


def smr(observed: ArrayLike, expected: ArrayLike, level: float = 0.95, exact: bool = False) -> Estimate:
    """Estimate the standardized mortality ratio (SMR) or standardized incidence ratio (SIR).

    Args:
        observed: The number of observed events, or a sequence with one entry for each stratum.
        expected: The number of events expected from reference rates, in the same shape.
        level: The confidence level.
        exact: Compute exact limits from the Poisson distribution, which needs whole numbers of observed events. They
            are also used if no event is observed. Otherwise, the interval is symmetric on the log scale.

    Returns:
        The ratio of observed to expected events, with its confidence interval and the score test that it is 1.

    Example:
        These counts are from Clayton and Hills, Statistical Models in Epidemiology (1993).

        >>> import nestedcc as ncc
        >>> result = ncc.tables.smr(observed=31, expected=6.47, level=0.9)
        >>> round(result.estimate, 2), round(result.lower, 2), round(result.upper, 2)
        (4.79, 3.57, 6.44)

        If no event is observed, the exact upper limit is -log(0.025) / expected.

        >>> result = ncc.tables.smr(observed=0, expected=2)
        >>> result.estimate, result.lower, round(result.upper, 3)
        (0.0, 0.0, 1.844)
    """
    counts, means = as_counts(observed=observed, expected=expected)
    events, mean = float(counts.sum()), float(means.sum())
    if exact:
        check_whole("exact", counts)
    result = with_test(blank_estimate("SMR", level, int(np.count_nonzero(means))), events - mean, mean)
    if not mean:
        return with_note(result, "not estimable: no event is expected")
    if unexpected := counts[means == 0].sum():
        result = with_note(result, f"{unexpected:g} of those observed are in strata where none is expected")
    if events:
        fitted = means[means > 0] * events / mean
        result = with_ratio(result, events / mean, 1 / events)
        result = replace(result, homogeneity=homogeneity(counts[means > 0] - fitted, fitted, fitted))
    if events and not exact:
        return result
    _, lower, upper = rates_with_limits(events, mean, tail_of(result)).tolist()
    tails = (gammaincc(events + 1, mean), gammainc(events, mean) if events else 1, 0.5)
    result = replace(result, estimate=events / mean, lower=lower, upper=upper, exact_p_value=2 * float(min(tails)))
    return result if exact else with_note(result, "nothing is observed, so the interval is the exact one")


def _standardized_ratio(result: Estimate, d1: Floats, y1: Floats, d0: Floats, y0: Floats, weights: Floats) -> Estimate:
    """Add the ratio of the two directly standardized rates, with its confidence interval."""
    result, kept = _usable_strata(result, weights, (y1 > 0) & (y0 > 0))
    per_event, events = weights[kept] / np.array([y1[kept], y0[kept]]), np.array([d1[kept], d0[kept]])
    rates = (per_event * events).sum(axis=1)
    if rates.all():
        return with_ratio(result, rates[0] / rates[1], ((per_event**2 * events).sum(axis=1) / rates**2).sum())
    ratio = math.inf if rates[0] else 0.0 if rates[1] else math.nan
    return with_note(replace(result, estimate=ratio), "a group without events leaves no interval")


def _usable_strata(result: Estimate, weights: Floats, has_time: Flags) -> tuple[Estimate, Flags]:
    """Mark the strata that have both person-time and a weight, and return the updated result with these marks.

    If a stratum with a weight must be left out, the standard population changes. That gives a warning and a note.
    """
    kept = has_time & (weights > 0)
    result = replace(result, strata=int(kept.sum()))
    if not kept.any():
        return with_note(result, "not estimable: no stratum has both person-time and a weight"), kept
    if lacking := int(np.count_nonzero(weights[~kept])):
        share = weights[~kept].sum() / weights.sum()
        warn("partial_standard", strata=lacking, share=share)
        strata = counted(lacking, "stratum", "strata")
        result = with_note(result, f"left out for lack of person-time: {strata}, with {share:.1%} of the weight")
    return result, kept


def _informative(d1: Floats, y1: Floats, d0: Floats, y0: Floats) -> Flags:
    """Mark the strata that have an event, and person-time in both groups."""
    return (d1 + d0 > 0) & (y1 > 0) & (y0 > 0)


def _check_time(events: Floats, time: Floats, name: str) -> None:
    """Raise InputError if a stratum has events but no person-time."""
    if ((events > 0) & (time == 0)).any():
        raise InputError(f"{name} is 0 in a stratum that has events. Check the order of the arguments, or join strata.")
