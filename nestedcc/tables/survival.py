"""This module computes the log-rank test from each group's events and number at risk at each event time."""

from dataclasses import replace
from typing import Any

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.tables.rates import common_rate_ratio
from nestedcc.tables.results import NO_INFORMATION, Estimate, with_chi_square, with_note


def log_rank_of(events: Floats, at_risk: Floats, groups: list[Any], level: float) -> Estimate:
    """Compute the log-rank test and, for two groups, the Mantel-Haenszel rate ratio.

    The arrays have a row for each group, and a column for each event time of each stratum.
    """
    deaths, people = events.sum(axis=0), at_risk.sum(axis=0)
    shares = at_risk / people
    observed, expected = events.sum(axis=1), (shares * deaths).sum(axis=1)
    covariance = -(shares * (deaths * (people - deaths) / np.maximum(people - 1, 1))) @ shares.T
    # Computed from the other entries, the diagonal is exactly zero for a group that is never at risk with another.
    np.fill_diagonal(covariance, 0)
    np.fill_diagonal(covariance, -covariance.sum(axis=1))

    result = Estimate(measure="log-rank test")
    if len(groups) == 2:
        result = common_rate_ratio(events[1], at_risk[1], events[0], at_risk[0], "mantel-haenszel", level)
        result = replace(result, measure=f"log-rank test, and rate ratio of {groups[1]} to {groups[0]}", strata=None)
    # Groups that are at risk together, directly or through others, form a cluster. One group of each is redundant.
    connected = (covariance != 0) | np.eye(len(groups), dtype=np.bool_)
    for _ in range(len(groups).bit_length()):
        connected = connected @ connected
    free = np.flatnonzero(connected.argmax(axis=1) != np.arange(len(groups)))
    score = (observed - expected)[free]
    statistic = score @ np.linalg.solve(covariance[np.ix_(free, free)], score) if len(free) else np.nan
    result = with_chi_square(result, statistic, len(free))
    by_group = [dict(zip(groups, counts.tolist(), strict=True)) for counts in (observed, expected)]
    result = replace(result, observed=by_group[0], expected=by_group[1])
    return result if len(free) or result.note else with_note(result, NO_INFORMATION)
