"""Events in person-time: rate ratios, direct standardization and the SMR."""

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
from nestedcc.core.roots import root_of_rising
from nestedcc.tables.counts import as_counts, check_whole
from nestedcc.tables.results import (
    NO_INFORMATION,
    Estimate,
    begun,
    homogeneity,
    noted,
    poisson_limits,
    tail_of,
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
    """The rate ratio, common to the strata if there are several, with the score test.

    `method="standardized"` divides two rates that are standardized by these `weights`.
    """
    check_choice("method", method, _NAMES)
    if (weights is None) == (method == "standardized"):
        raise InputError('weights and method = "standardized" go together. Give both, or neither.')
    d1, y1, d0, y0 = as_counts(
        exposed_events=exposed_events,
        exposed_time=exposed_time,
        unexposed_events=unexposed_events,
        unexposed_time=unexposed_time,
    )
    _check_time(d1, y1, "exposed_time")
    _check_time(d0, y0, "unexposed_time")
    if weights is not None:
        result = common_rate_ratio(d1, y1, d0, y0, "mantel-haenszel", level)
        tested = replace(begun(_NAMES[method], level), statistic=result.statistic, df=1, p_value=result.p_value)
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
    """Events d and times y, of the exposed and of the unexposed."""
    kept = _informative(d1, y1, d0, y0)
    d1, y1, d0, y0 = d1[kept], y1[kept], d0[kept], y0[kept]
    events, exposed, unexposed = d1 + d0, y1 / (y1 + y0), y0 / (y1 + y0)
    up, down, variance = (
        float((d1 * unexposed).sum()),
        float((d0 * exposed).sum()),
        (events * exposed * unexposed).sum(),
    )
    result = with_test(begun(_NAMES[method], level, len(events)), up - down, variance)
    if not len(events):
        return noted(result, NO_INFORMATION)
    log_odds = np.log(y1) - np.log(y0)
    if not (up and down):
        # The limit is the ratio at which all events would fall to the one group just so often.
        sign, tail = 1 if up else -1, math.log(tail_of(result))
        limit = math.exp(sign * root_of_rising(lambda log: float(events @ log_expit(log + sign * log_odds)) - tail))
        result = replace(result, estimate=math.inf, lower=limit) if up else replace(result, estimate=0.0, upper=limit)
        return noted(result, "one group has no events, so the interval is the exact one")
    if method == "mantel-haenszel":
        return with_ratio(result, up / down, variance / (up * down))
    log_ratio = root_of_rising(lambda log: float(events @ expit(log + log_odds) - d1.sum()), math.log(up / down))
    information = events @ (expit(log_ratio + log_odds) * expit(-log_ratio - log_odds))
    return with_ratio(result, math.exp(log_ratio), 1 / information)


def standardized_rate(events: ArrayLike, person_time: ArrayLike, weights: ArrayLike, level: float = 0.95) -> Estimate:
    """The mean of the strata's rates by these weights, in events for each unit of time, with Fay and Feuer's interval.

    The weights need not add up to 1: the people of a standard population will do.
    """
    events, time, weights = as_counts(events=events, person_time=person_time, weights=weights)
    _check_time(events, time, "person_time")
    result, kept = _standard(begun("standardized rate", level), weights, time > 0)
    if not kept.any():
        return result
    worth = weights[kept] / weights[kept].sum() / time[kept]
    rate, variance, most = float(worth @ events[kept]), float(worth**2 @ events[kept]), float(worth.max())

    def gamma_quantile(mean: float, variance: float, share: float) -> float:
        return float(gammaincinv(mean**2 / variance, share) * variance / mean) if mean else 0.0

    return replace(
        result,
        estimate=rate,
        se=math.sqrt(variance),
        lower=gamma_quantile(rate, variance, tail_of(result)),
        upper=gamma_quantile(rate + most, variance + most**2, 1 - tail_of(result)),
    )


def smr(observed: ArrayLike, expected: ArrayLike, level: float = 0.95, exact: bool = False) -> Estimate:
    """The standardized mortality, or incidence, ratio, with the score test that it is 1.

    The interval is symmetric in the log or, if `exact` or nothing is observed, from the Poisson distribution.
    """
    seen, due = as_counts(observed=observed, expected=expected)
    events, mean = float(seen.sum()), float(due.sum())
    if exact:
        check_whole("exact", seen)
    result = with_test(begun("SMR", level, int(np.count_nonzero(due))), events - mean, mean)
    if not mean:
        return noted(result, "not estimable: no event is expected")
    if unexpected := seen[due == 0].sum():
        result = noted(result, f"{unexpected:g} of those observed are in strata where none is expected")
    if events:
        fitted = due[due > 0] * events / mean
        result = with_ratio(result, events / mean, 1 / events)
        result = replace(result, homogeneity=homogeneity(seen[due > 0] - fitted, fitted, fitted))
    if events and not exact:
        return result
    lower, upper = (float(limit) / mean for limit in poisson_limits(events, tail_of(result)))
    tails = (gammaincc(events + 1, mean), gammainc(events, mean) if events else 1, 0.5)
    result = replace(result, estimate=events / mean, lower=lower, upper=upper, exact_p_value=2 * float(min(tails)))
    return result if exact else noted(result, "nothing is observed, so the interval is the exact one")


def _standardized_ratio(result: Estimate, d1: Floats, y1: Floats, d0: Floats, y0: Floats, weights: Floats) -> Estimate:
    result, kept = _standard(result, weights, (y1 > 0) & (y0 > 0))
    worth, events = weights[kept] / np.array([y1[kept], y0[kept]]), np.array([d1[kept], d0[kept]])
    rates = (worth * events).sum(axis=1)
    if rates.all():
        return with_ratio(result, rates[0] / rates[1], ((worth**2 * events).sum(axis=1) / rates**2).sum())
    ratio = math.inf if rates[0] else 0.0 if rates[1] else math.nan
    return noted(replace(result, estimate=ratio), "a group without events leaves no interval")


def _standard(result: Estimate, weights: Floats, has_time: Flags) -> tuple[Estimate, Flags]:
    """The strata that count, and a note if the standard has had to change."""
    kept = has_time & (weights > 0)
    result = replace(result, strata=int(kept.sum()))
    if not kept.any():
        return noted(result, "not estimable: no stratum has both person-time and a weight"), kept
    if lacking := int(np.count_nonzero(weights[~kept])):
        share = weights[~kept].sum() / weights.sum()
        note = (
            f"left out for lack of person-time: {counted(lacking, 'stratum', 'strata')}, with {share:.1%} of the weight"
        )
        warn("partial_standard", strata=lacking, share=share)
        result = noted(result, note)
    return result, kept


def _informative(d1: Floats, y1: Floats, d0: Floats, y0: Floats) -> Flags:
    return (d1 + d0 > 0) & (y1 > 0) & (y0 > 0)


def _check_time(events: Floats, time: Floats, name: str) -> None:
    if ((events > 0) & (time == 0)).any():
        raise InputError(f"{name} is 0 in a stratum that has events. Check the order of the arguments, or join strata.")
