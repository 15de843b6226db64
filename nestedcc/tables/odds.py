"""The odds ratio of one 2 x 2 table or of several strata, matched sets among them."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, betainc, expit

from nestedcc.core.arguments import check_choice
from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError
from nestedcc.core.roots import root_of_rising
from nestedcc.tables.counts import are_whole, as_counts, check_whole
from nestedcc.tables.fourfold import ExposedCases, Fourfold
from nestedcc.tables.results import (
    NO_INFORMATION,
    Estimate,
    begun,
    homogeneity,
    is_sparse,
    noted,
    tail_of,
    with_ratio,
    with_test,
)

Method = Literal["mantel-haenszel", "woolf", "conditional", "unconditional"]

_NAMES = {
    "mantel-haenszel": "Mantel-Haenszel odds ratio",
    "woolf": "Woolf's odds ratio",
    "conditional": "conditional odds ratio",
    "unconditional": "unconditional odds ratio",
}
_MOST_SETS = 100_000_000


def odds_ratio(
    exposed_cases: ArrayLike,
    unexposed_cases: ArrayLike,
    exposed_controls: ArrayLike,
    unexposed_controls: ArrayLike,
    method: Method = "mantel-haenszel",
    level: float = 0.95,
) -> Estimate:
    """The odds ratio, common to the strata if there are several, with the Mantel-Haenszel test.

    The last two methods are maximum likelihood. The conditional one has an exact interval.
    """
    check_choice("method", method, _NAMES)
    counts = as_counts(
        exposed_cases=exposed_cases,
        unexposed_cases=unexposed_cases,
        exposed_controls=exposed_controls,
        unexposed_controls=unexposed_controls,
    )
    if method == "conditional":
        check_whole('method = "conditional"', *counts)
    tables = Fourfold(*counts).informative()
    result = common_odds_ratio(tables, method, level)
    if not (result.estimate and math.isfinite(result.estimate)):
        return result
    fitted = tables.fitted(result.estimate)
    least = fitted.min(axis=0)
    if method in ("woolf", "unconditional") and len(least) > 1 and is_sparse(least):
        result = noted(result, "biased in strata this small: use the Mantel-Haenszel or the conditional method")
    if method == "woolf":
        logs, weights = _empirical_logs(tables)
        return replace(result, homogeneity=homogeneity(weights * logs, weights, least))
    return replace(result, homogeneity=homogeneity(tables.a - fitted[0], 1 / (1 / fitted).sum(axis=0), least))


def matched_pairs(case_only_exposed: ArrayLike, control_only_exposed: ArrayLike, level: float = 0.95) -> Estimate:
    """The odds ratio from the numbers of discordant pairs, with its exact interval and McNemar's test."""
    by_case, by_control = as_counts(case_only_exposed=case_only_exposed, control_only_exposed=control_only_exposed)
    check_whole("matched_pairs", by_case, by_control)
    pairs, b, c = by_case + by_control, float(by_case.sum()), float(by_control.sum())
    result = with_test(begun("matched-pairs odds ratio", level, int(np.count_nonzero(pairs))), b - c, b + c)
    if not b + c:
        return noted(result, "not estimable: no pair is discordant")
    if b and c:
        fitted = np.outer([b, c], pairs[pairs > 0]) / (b + c)
        test = homogeneity(by_case[pairs > 0] - fitted[0], fitted[0] * c / (b + c), fitted.min(axis=0))
        result = replace(result, se=math.sqrt(1 / b + 1 / c), homogeneity=test)

    def lower_limit(own: float, other: float) -> float:
        return math.exp(root_of_rising(lambda log: betainc(own, other + 1, expit(log)) - tail_of(result))) if own else 0

    return replace(
        result,
        estimate=b / c if c else math.inf,
        lower=float(lower_limit(b, c)),
        upper=1 / lower_limit(c, b) if c else math.inf,
        exact_p_value=min(1.0, 2 * float(bdtr(min(b, c), int(b + c), 0.5))),
    )


def matched_sets(
    case_exposed: ArrayLike,
    controls_exposed: ArrayLike,
    controls: ArrayLike,
    sets: ArrayLike = 1,
    method: Literal["mantel-haenszel", "conditional"] = "mantel-haenszel",
    level: float = 0.95,
) -> Estimate:
    """The odds ratio from sets of one case each: whether it is exposed, and how many of its `controls` are.

    An entry may stand for a number of `sets` that are alike. Those two may be one number for all entries.
    """
    check_choice("method", method, ("mantel-haenszel", "conditional"))
    (a,) = as_counts(case_exposed=case_exposed)
    controls, sets = (np.full(len(a), own) if np.isscalar(own) else own for own in (controls, sets))
    a, c, size, repeats = as_counts(case_exposed=a, controls_exposed=controls_exposed, controls=controls, sets=sets)
    check_whole("matched_sets", a, c, size, repeats)
    if (a > 1).any():
        raise InputError("case_exposed is 1 or 0 for each set. Give numbers of sets that are alike as sets.")
    if (c > size).any():
        raise InputError("controls_exposed exceeds controls in some set. Check the order of the arguments.")
    if repeats.sum() > _MOST_SETS:
        raise InputError(f"sets adds up to {repeats.sum():,.0f}, and the limit is {_MOST_SETS:,}. Check it.")
    cells = np.repeat([a, 1 - a, c, size - c], repeats.astype(np.int64), axis=1)
    return replace(common_odds_ratio(Fourfold(*cells).informative(), method, level), pearson=None)


def common_odds_ratio(tables: Fourfold, method: Method, level: float) -> Estimate:
    """Of informative strata."""
    total, (cases, _, exposed, _) = tables.total, tables.margins
    score, spread = float((tables.a - cases * exposed / total).sum()), tables.margins.prod(axis=0) / total**2
    variance = float((spread / (total - 1)).sum()) if (total > 1).all() else 0.0
    result = with_test(begun(_NAMES[method], level, len(total)), score, variance)
    if not len(total):
        return noted(result, NO_INFORMATION)
    result = replace(result, pearson=score**2 / float((spread / total).sum()))
    if method == "woolf":
        logs, weights = _empirical_logs(tables)
        result = with_ratio(result, math.exp(weights @ logs / weights.sum()), 1 / weights.sum())
        return result if tables.cells.all() else noted(result, "0.5 was added to each cell of the strata with a zero")

    rising, falling = tables.a * tables.d / total, tables.b * tables.c / total
    up, down = float(rising.sum()), float(falling.sum())
    if method == "conditional":
        return _exact(result, tables)
    if not (up and down):
        if not are_whole(tables.cells):
            return noted(replace(result, estimate=math.inf if up else 0.0), "a zero cell leaves no interval")
        return noted(_exact(result, tables), "a zero cell leaves no standard error, so the interval is the exact one")
    if method == "unconditional":
        ratio = math.exp(root_of_rising(lambda log: float((tables.fitted(math.exp(log))[0] - tables.a).sum())))
        return with_ratio(result, ratio, 1 / (1 / (1 / tables.fitted(ratio)).sum(axis=0)).sum())
    # Robins, Breslow and Greenland's variance holds both in a few large strata and in many small ones.
    concordant = (tables.a + tables.d) / total
    variance = ((concordant / up + (1 - concordant) / down) * (rising / up + falling / down)).sum() / 2
    return with_ratio(result, up / down, variance)


def _exact(result: Estimate, tables: Fourfold) -> Estimate:
    total = ExposedCases(tables)
    lower, upper = total.limits(tail_of(result))
    se = 1 / math.sqrt(total.variance) if math.isfinite(total.log_estimate) else math.nan
    ratio = math.exp(total.log_estimate)
    return replace(result, estimate=ratio, lower=lower, upper=upper, se=se, exact_p_value=total.p_value())


def _empirical_logs(tables: Fourfold) -> tuple[Floats, Floats]:
    """Each stratum's log odds ratio, and the inverse of its variance."""
    a, b, c, d = cells = tables.cells + 0.5 * ~tables.cells.all(axis=0)
    return np.log(a * d / (b * c)), 1 / (1 / cells).sum(axis=0)
