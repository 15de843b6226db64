"""Compute the number of cases, the power or the detectable odds ratio from the other two."""

import math
from statistics import NormalDist
from typing import Any

from nestedcc.core.arguments import fraction, number, positive
from nestedcc.core.errors import InputError
from nestedcc.core.roots import find_root
from nestedcc.planning.contrasts import Contrast, PlannedSample

_NORMAL = NormalDist()
_MAX_RATIO = 1e6
_STEPS = 200


def cases_needed(
    exposed: float,
    ratio: float,
    power: float = 0.8,
    alpha: float = 0.05,
    sides: int = 2,
    controls: float = 1,
    *,
    matched: bool = False,
    correlation: float = 0.0,
) -> int:
    """Compute the number of cases that a study needs to detect an odds ratio with a given power.

    An unmatched study uses the arcsine formula. Matched sets use the power of the score test.

    Args:
        exposed: The proportion of controls who are exposed.
        ratio: The odds ratio to detect. In a nested case-control study, it is the rate ratio (hazard ratio).
        power: The required probability of a significant result in the true direction.
        alpha: The significance level.
        sides: 1 for a one-sided test, or 2 for a two-sided test.
        controls: The number of controls per case. For matched sets, it must be a whole number.
        matched: Whether the study has matched sets with one case each, instead of two groups.
        correlation: The correlation between the exposures of two members of a matched set.

    Returns:
        The number of cases, rounded up.

    Example:
        Breslow (1982) gives the same number.

        >>> import nestedcc as ncc
        >>> ncc.planning.cases_needed(exposed=0.3, ratio=2, power=0.95, sides=1)
        194
    """
    contrast = PlannedSample.checked(exposed, controls, matched, correlation).at(_ratio(ratio))
    critical = _critical(alpha, sides)
    quantile = _quantile(power, critical)
    if abs(ratio - 1) < 1e-6:
        raise InputError("ratio is 1, which no number of cases can detect. Give the smallest ratio that would matter.")
    return _cases(contrast, quantile, critical)


def power(
    cases: float,
    exposed: float,
    ratio: float,
    alpha: float = 0.05,
    sides: int = 2,
    controls: float = 1,
    *,
    matched: bool = False,
    correlation: float = 0.0,
) -> float:
    """Compute the power of a study with a given number of cases, by the same formulas as `cases_needed`.

    Args:
        cases: The number of cases.
        exposed: The proportion of controls who are exposed.
        ratio: The true odds ratio. In a nested case-control study, it is the rate ratio (hazard ratio).
        alpha: The significance level.
        sides: 1 for a one-sided test, or 2 for a two-sided test.
        controls: The number of controls per case. For matched sets, it must be a whole number.
        matched: Whether the study has matched sets with one case each, instead of two groups.
        correlation: The correlation between the exposures of two members of a matched set.

    Returns:
        The probability of a significant result in the true direction.

    Example:
        Breslow (1982) finds that this study needs 194 cases for a power of 95%.

        >>> import nestedcc as ncc
        >>> round(ncc.planning.power(cases=194, exposed=0.3, ratio=2, sides=1), 2)
        0.95
    """
    contrast = PlannedSample.checked(exposed, controls, matched, correlation).at(_ratio(ratio))
    return _power(contrast, positive("cases", cases), _critical(alpha, sides))


def detectable_ratio(
    cases: float,
    exposed: float,
    power: float = 0.8,
    alpha: float = 0.05,
    sides: int = 2,
    controls: float = 1,
    *,
    matched: bool = False,
    correlation: float = 0.0,
    protective: bool = False,
) -> float:
    """Compute the odds ratio closest to 1 that a study can detect with a given power.

    Args:
        cases: The number of cases.
        exposed: The proportion of controls who are exposed.
        power: The required probability of a significant result in the true direction.
        alpha: The significance level.
        sides: 1 for a one-sided test, or 2 for a two-sided test.
        controls: The number of controls per case. For matched sets, it must be a whole number.
        matched: Whether the study has matched sets with one case each, instead of two groups.
        correlation: The correlation between the exposures of two members of a matched set.
        protective: Search below 1 instead of above it.

    Returns:
        The minimum detectable odds ratio. If no ratio has this power, the result is infinity, or 0 if `protective`.

    Example:
        Breslow (1982) finds that this study needs 194 cases to detect an odds ratio of 2.

        >>> import nestedcc as ncc
        >>> round(ncc.planning.detectable_ratio(cases=194, exposed=0.3, power=0.95, sides=1), 2)
        2.0
    """
    sampling = PlannedSample.checked(exposed, controls, matched, correlation)
    cases, critical, sign = positive("cases", cases), _critical(alpha, sides), -1 if protective else 1
    _quantile(power, critical)

    def surplus(distance: float) -> float:
        return _power(sampling.at(math.exp(sign * distance)), cases, critical) - power

    # With few matched sets, the formula's power can fall again as the ratio grows, so search for the first crossing.
    step = math.log(_MAX_RATIO) / _STEPS
    crossing = next((k * step for k in range(1, _STEPS + 1) if surplus(k * step) > 0), math.inf)
    if math.isfinite(crossing):
        crossing = find_root(lambda distance: surplus(max(distance, 0)), crossing, step)
    return math.exp(sign * crossing)


def efficiency(controls: float, exposed: float = 0.5, ratio: float = 1, *, matched: bool = False) -> float:
    """Compute the relative efficiency of a number of controls per case, compared with unlimited controls.

    Args:
        controls: The number of controls per case. For matched sets, it must be a whole number.
        exposed: The proportion of controls who are exposed.
        ratio: The true odds ratio.
        matched: Whether the study has matched sets with one case each, instead of two groups.

    Returns:
        The variance of the log odds ratio with unlimited controls, divided by its variance with `controls` per case.

    Example:
        At a ratio of 1, the efficiency is controls / (controls + 1), whatever the proportion who are exposed.

        >>> import nestedcc as ncc
        >>> round(ncc.planning.efficiency(controls=4), 3)
        0.8
    """
    sampling = PlannedSample.checked(exposed, controls, matched, 0)
    cases = sampling.among_cases(_ratio(ratio))
    return sampling.at(ratio).information / (cases * (1 - cases))


def cheapest_controls(case_cost: float, control_cost: float) -> float:
    """Compute the number of controls per case that gives a required power at the lowest cost.

    The result holds for odds ratios near 1.

    Args:
        case_cost: The cost of one case.
        control_cost: The cost of one control, in the same unit.

    Returns:
        The square root of case_cost / control_cost. It need not be a whole number.

    Example:
        >>> import nestedcc as ncc
        >>> ncc.planning.cheapest_controls(case_cost=900, control_cost=100)
        3.0
    """
    return math.sqrt(positive("case_cost", case_cost) / positive("control_cost", control_cost))


def by_dupont(
    sample: PlannedSample, ratio: float, cases: float | None, power: float, alpha: float, sides: int
) -> float | None:
    """Compute the cases needed or, given `cases`, the power, under Dupont's model of the correlation, if it applies."""
    contrast, critical = sample.by_dupont(ratio), _critical(alpha, sides)
    if contrast is None:
        return None
    return (
        _cases(contrast, _quantile(power, critical), critical) if cases is None else _power(contrast, cases, critical)
    )


def _cases(contrast: Contrast, quantile: float, critical: float) -> int:
    """Return the number of cases for the power that has this normal quantile."""
    needed = critical * contrast.null_sd + quantile * contrast.sd
    return max(math.ceil((max(needed, 0) / contrast.mean) ** 2 * (1 - 1e-12)), 1)


def _power(contrast: Contrast, cases: float, critical: float) -> float:
    """Return the power from the normal approximation, for a test with this critical value."""
    return _NORMAL.cdf((math.sqrt(cases) * contrast.mean - critical * contrast.null_sd) / max(contrast.sd, 1e-300))


def _ratio(ratio: Any) -> float:
    """Check that the argument `ratio` is a number in the supported range, and return it."""
    return number("ratio", ratio, 0.5 / _MAX_RATIO, 2 * _MAX_RATIO, "an odds or rate ratio, such as 1.5")


def _critical(alpha: Any, sides: Any) -> float:
    """Check `alpha` and `sides`, and return the test's critical value from the standard normal distribution."""
    if isinstance(sides, bool) or sides not in (1, 2):
        raise InputError(f"sides is {sides!r}. Give 1 or 2.")
    return -_NORMAL.inv_cdf(fraction("alpha", alpha, 0.05) / sides)


def _quantile(power: Any, critical: float) -> float:
    """Return the normal quantile of `power`, after checking that it exceeds the power without any effect."""
    quantile = _NORMAL.inv_cdf(fraction("power", power, 0.8))
    if quantile <= -critical + 1e-9:
        raise InputError(f"power is {power}, which this alpha gives even without an effect. Give more, such as 0.8.")
    return quantile
