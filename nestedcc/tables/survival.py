"""The log-rank test, from the groups' numbers at each event time."""

from dataclasses import replace
from typing import Any

import numpy as np

from nestedcc.core.arrays import Floats
from nestedcc.tables.rates import common_rate_ratio
from nestedcc.tables.results import NO_INFORMATION, Estimate, noted, with_chi_square


def log_rank_of(events: Floats, at_risk: Floats, groups: list[Any], level: float) -> Estimate:
    """The arrays have a row for each group, and a column for each event time of each stratum."""
    deaths, people = events.sum(axis=0), at_risk.sum(axis=0)
    shares = at_risk / people
    observed, expected = events.sum(axis=1), (shares * deaths).sum(axis=1)
    covariance = -(shares * (deaths * (people - deaths) / np.maximum(people - 1, 1))) @ shares.T
    # Built from the other entries, the diagonal is exactly zero for a group that never meets another.
    np.fill_diagonal(covariance, 0)
    np.fill_diagonal(covariance, -covariance.sum(axis=1))

    result = Estimate(measure="log-rank test")
    if len(groups) == 2:
        result = common_rate_ratio(events[1], at_risk[1], events[0], at_risk[0], "mantel-haenszel", level)
        result = replace(result, measure=f"log-rank test, and rate ratio of {groups[1]} to {groups[0]}", strata=None)
    # Each family of groups that meet, directly or through others, has one that follows from the rest.
    meets = (covariance != 0) | np.eye(len(groups), dtype=np.bool_)
    for _ in range(len(groups).bit_length()):
        meets = meets @ meets
    free = np.flatnonzero(meets.argmax(axis=1) != np.arange(len(groups)))
    score = (observed - expected)[free]
    statistic = score @ np.linalg.solve(covariance[np.ix_(free, free)], score) if len(free) else np.nan
    result = with_chi_square(result, statistic, len(free))
    named = [dict(zip(groups, own.tolist(), strict=True)) for own in (observed, expected)]
    result = replace(result, observed=named[0], expected=named[1])
    return result if len(free) or result.note else noted(result, NO_INFORMATION)
