"""Estimate the odds ratio from one 2 x 2 table, from several strata, or from matched sets."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, betainc, expit

from nestedcc.core.arguments import check_choice
from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError
from nestedcc.core.roots import find_root
from nestedcc.tables.counts import are_whole, as_counts, check_whole
from nestedcc.tables.fourfold import ExposedCases, TwoByTwo
from nestedcc.tables.homogeneity import homogeneity, is_sparse
from nestedcc.tables.results import NO_INFORMATION, Estimate, blank_estimate, tail_of, with_note, with_ratio, with_test

Method = Literal["mantel-haenszel", "woolf", "conditional", "unconditional"]

_NAMES = {
    "mantel-haenszel": "Mantel-Haenszel odds ratio",
    "woolf": "Woolf's odds ratio",
    "conditional": "conditional odds ratio",
    "unconditional": "unconditional odds ratio",
}
_MAX_SETS = 100_000_000


def odds_ratio(
    exposed_cases: ArrayLike,
    unexposed_cases: ArrayLike,
    exposed_controls: ArrayLike,
    unexposed_controls: ArrayLike,
    method: Method = "mantel-haenszel",
    level: float = 0.95,
) -> Estimate:
    """Estimate the odds ratio of a 2 x 2 table, or the common odds ratio of several strata.

    Each count is a number, or a sequence with one entry for each stratum. A stratum with a zero margin is left out.

    Args:
        exposed_cases: The number of exposed cases.
        unexposed_cases: The number of unexposed cases.
        exposed_controls: The number of exposed controls.
        unexposed_controls: The number of unexposed controls.
        method: "mantel-haenszel", "woolf", "conditional" or "unconditional". The last two are maximum likelihood
            estimates. "conditional" gives an exact confidence interval, and needs whole numbers.
        level: The confidence level.

    Returns:
        The odds ratio with its confidence interval and the Mantel-Haenszel test. With several informative strata and a
        finite ratio above zero, it also has a test of homogeneity.

    Example:
        These counts are from dos Santos Silva, Cancer Epidemiology: Principles and Methods (1999), chapter 9.

        >>> import nestedcc as ncc
        >>> result = ncc.tables.odds_ratio(119, 317, 68, 319)
        >>> round(result.estimate, 3), round(result.lower, 3), round(result.upper, 3)
        (1.761, 1.258, 2.464)
    """
    check_choice("method", method, _NAMES)
    cases = {"exposed_cases": exposed_cases, "unexposed_cases": unexposed_cases}
    counts = as_counts(1, **cases, exposed_controls=exposed_controls, unexposed_controls=unexposed_controls)
    if method == "conditional":
        check_whole('method = "conditional"', *counts)
    tables = TwoByTwo(*counts).informative()
    result = common_odds_ratio(tables, method, level)
    if not (result.estimate and math.isfinite(result.estimate)):
        return result
    fitted = tables.fitted(result.estimate)
    smallest = fitted.min(axis=0)
    if method in ("woolf", "unconditional") and len(smallest) > 1 and is_sparse(smallest):
        result = with_note(result, "biased in strata this small: use the Mantel-Haenszel or the conditional method")
    if method == "woolf":
        logs, weights = _empirical_logs(tables)
        return replace(result, homogeneity=homogeneity(weights * logs, weights, smallest))
    return replace(result, homogeneity=homogeneity(tables.a - fitted[0], 1 / (1 / fitted).sum(axis=0), smallest))


def matched_pairs(case_only_exposed: ArrayLike, control_only_exposed: ArrayLike, level: float = 0.95) -> Estimate:
    """Estimate the odds ratio of matched pairs from the numbers of discordant pairs.

    Each count is a whole number, or a sequence with one entry for each stratum.

    Args:
        case_only_exposed: The number of pairs in which only the case is exposed.
        control_only_exposed: The number of pairs in which only the control is exposed.
        level: The confidence level.

    Returns:
        The odds ratio with its exact confidence interval, McNemar's test and the exact p-value.

    Example:
        These counts are from dos Santos Silva, Cancer Epidemiology: Principles and Methods (1999), chapter 9.

        >>> import nestedcc as ncc
        >>> result = ncc.tables.matched_pairs(case_only_exposed=87, control_only_exposed=73)
        >>> [round(value, 3) for value in (result.estimate, result.lower, result.upper, result.statistic)]
        [1.192, 0.863, 1.65, 1.225]
    """
    by_case, by_control = as_counts(case_only_exposed=case_only_exposed, control_only_exposed=control_only_exposed)
    check_whole("matched_pairs", by_case, by_control)
    pairs, b, c = by_case + by_control, float(by_case.sum()), float(by_control.sum())
    result = with_test(blank_estimate("matched-pairs odds ratio", level, int(np.count_nonzero(pairs))), b - c, b + c)
    if not b + c:
        return with_note(result, "not estimable: no pair is discordant")
    if b and c:
        fitted = np.outer([b, c], pairs[pairs > 0]) / (b + c)
        test = homogeneity(by_case[pairs > 0] - fitted[0], fitted[0] * c / (b + c), fitted.min(axis=0))
        result = replace(result, se=math.sqrt(1 / b + 1 / c), homogeneity=test)

    def lower_limit(top: float, other: float) -> float:
        return math.exp(find_root(lambda log: betainc(top, other + 1, expit(log)) - tail_of(result))) if top else 0

    ratio, upper = (b / c, 1 / lower_limit(c, b)) if c else (math.inf, math.inf)
    p_value = min(1.0, 2 * float(bdtr(min(b, c), int(b + c), 0.5)))
    return replace(result, estimate=ratio, lower=float(lower_limit(b, c)), upper=upper, exact_p_value=p_value)


def matched_sets(
    case_exposed: ArrayLike,
    controls_exposed: ArrayLike,
    controls: ArrayLike,
    sets: ArrayLike = 1,
    method: Literal["mantel-haenszel", "conditional"] = "mantel-haenszel",
    level: float = 0.95,
) -> Estimate:
    """Estimate the odds ratio from matched sets that each have one case (1:m matching).

    Each entry of the arguments describes one set, or several identical sets.

    Args:
        case_exposed: 1 if the case is exposed, and 0 if not.
        controls_exposed: The number of exposed controls in the set.
        controls: The number of controls in the set. One number applies to all entries.
        sets: The number of identical sets that the entry represents. One number applies to all entries.
        method: "mantel-haenszel", or "conditional" for maximum likelihood with an exact confidence interval.
        level: The confidence level.

    Returns:
        The odds ratio with its confidence interval and the Mantel-Haenszel test.

    Example:
        Only the case is exposed in 30 pairs, and only the control in 12, so the odds ratio is 30 / 12.

        >>> import nestedcc as ncc
        >>> result = ncc.tables.matched_sets(case_exposed=[1, 0], controls_exposed=[0, 1], controls=1, sets=[30, 12])
        >>> round(result.estimate, 3)
        2.5
    """
    check_choice("method", method, ("mantel-haenszel", "conditional"))
    (a,) = as_counts(case_exposed=case_exposed)
    controls, sets = (np.full(len(a), value) if np.isscalar(value) else value for value in (controls, sets))
    a, c, size, repeats = as_counts(case_exposed=a, controls_exposed=controls_exposed, controls=controls, sets=sets)
    check_whole("matched_sets", a, c, size, repeats)
    if (a > 1).any():
        raise InputError("case_exposed must be 1 or 0 for each set. To count identical sets, use the argument sets.")
    if (c > size).any():
        raise InputError("controls_exposed exceeds controls in some set. Check the order of the arguments.")
    if repeats.sum() > _MAX_SETS:
        raise InputError(f"sets adds up to {repeats.sum():,.0f}, and the limit is {_MAX_SETS:,}. Check it.")
    cells = np.repeat([a, 1 - a, c, size - c], repeats.astype(np.int64), axis=1)
    return replace(common_odds_ratio(TwoByTwo(*cells).informative(), method, level), pearson=None)


def common_odds_ratio(tables: TwoByTwo, method: Method, level: float) -> Estimate:
    """Estimate the common odds ratio, with the Mantel-Haenszel test. All the strata must be informative."""
    total, (cases, _, exposed, _) = tables.total, tables.margins
    score, spread = float((tables.a - cases * exposed / total).sum()), tables.margins.prod(axis=0) / total**2
    variance = float((spread / (total - 1)).sum()) if (total > 1).all() else 0.0
    result = with_test(blank_estimate(_NAMES[method], level, len(total)), score, variance)
    if not len(total):
        return with_note(result, NO_INFORMATION)
    result = replace(result, pearson=score**2 / float((spread / total).sum()))
    if method == "woolf":
        logs, weights = _empirical_logs(tables)
        result = with_ratio(result, math.exp(weights @ logs / weights.sum()), 1 / weights.sum())
        note = "0.5 was added to each cell of the strata with a zero"
        return result if tables.cells.all() else with_note(result, note)

    ad, bc = tables.a * tables.d / total, tables.b * tables.c / total
    sum_ad, sum_bc = float(ad.sum()), float(bc.sum())
    if method == "conditional":
        return _with_exact(result, tables)
    if not (sum_ad and sum_bc):
        if not are_whole(tables.cells):
            return with_note(replace(result, estimate=math.inf if sum_ad else 0.0), "a zero cell leaves no interval")
        note = "a zero cell leaves no standard error, so the interval is the exact one"
        return with_note(_with_exact(result, tables), note)
    if method == "unconditional":
        ratio = math.exp(find_root(lambda log: float((tables.fitted(math.exp(log))[0] - tables.a).sum())))
        return with_ratio(result, ratio, 1 / (1 / (1 / tables.fitted(ratio)).sum(axis=0)).sum())
    # Robins, Breslow and Greenland's variance is valid both for a few large strata and for many small ones.
    concordant = (tables.a + tables.d) / total
    variance = ((concordant / sum_ad + (1 - concordant) / sum_bc) * (ad / sum_ad + bc / sum_bc)).sum() / 2
    return with_ratio(result, sum_ad / sum_bc, variance)


def _with_exact(result: Estimate, tables: TwoByTwo) -> Estimate:
    """Add the conditional maximum likelihood estimate, its exact confidence interval and the exact p-value."""
    total = ExposedCases(tables)
    lower, upper = total.limits(tail_of(result))
    se = 1 / math.sqrt(total.variance) if math.isfinite(total.log_estimate) else math.nan
    ratio = math.exp(total.log_estimate)
    return replace(result, estimate=ratio, lower=lower, upper=upper, se=se, exact_p_value=total.p_value())


def _empirical_logs(tables: TwoByTwo) -> tuple[Floats, Floats]:
    """Return each stratum's log odds ratio and the inverse of its variance.

    In a stratum with a zero cell, 0.5 is first added to every cell.
    """
    a, b, c, d = cells = tables.cells + 0.5 * ~tables.cells.all(axis=0)
    return np.log(a * d / (b * c)), 1 / (1 / cells).sum(axis=0)
