"""Cases, power and the ratio that can be detected: any two give the third."""

import math
from statistics import NormalDist
from typing import Any

from nestedcc.core.arguments import fraction, number, positive
from nestedcc.core.errors import InputError
from nestedcc.core.roots import root_of_rising
from nestedcc.planning.contrasts import Contrast, PlannedSample

_NORMAL = NormalDist()
_GREATEST_RATIO = 1e6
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
    """The cases that give this power against this odds ratio, with `controls` for each case.

    Unmatched, it is the arcsine formula. For `matched` sets it is the power of the score test, and `correlation` is
    that between the exposures of two members of a set.
    """
    contrast = PlannedSample.checked(exposed, controls, matched, correlation).at(_ratio(ratio))
    critical = _critical(alpha, sides)
    needed = critical * contrast.null_sd + _quantile(power, critical) * contrast.sd
    if abs(ratio - 1) < 1e-6:
        raise InputError("ratio is 1, which no number of cases can detect. Give the smallest ratio that would matter.")
    return max(math.ceil((max(needed, 0) / contrast.mean) ** 2 * (1 - 1e-12)), 1)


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
    """The chance of a significant result in the true direction. The arguments are as for `cases_needed`."""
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
    """The ratio nearest to 1, above it or if `protective` below, that has this power. Infinity or 0 if none has."""
    sampling = PlannedSample.checked(exposed, controls, matched, correlation)
    cases, critical, sign = positive("cases", cases), _critical(alpha, sides), -1 if protective else 1
    _quantile(power, critical)

    def surplus(distance: float) -> float:
        return _power(sampling.at(math.exp(sign * distance)), cases, critical) - power

    # With few matched sets the formula's power can fall again, so the first crossing is sought.
    step = math.log(_GREATEST_RATIO) / _STEPS
    beyond = next((k * step for k in range(1, _STEPS + 1) if surplus(k * step) > 0), math.inf)
    if math.isfinite(beyond):
        beyond = root_of_rising(lambda distance: surplus(max(distance, 0)), beyond, step)
    return math.exp(sign * beyond)


def efficiency(controls: float, exposed: float = 0.5, ratio: float = 1, *, matched: bool = False) -> float:
    """The variance of the log ratio with endless controls, over that with `controls` for each case.

    At a ratio of 1 it is controls / (controls + 1), whatever the share who are exposed.
    """
    sampling = PlannedSample.checked(exposed, controls, matched, 0)
    cases = sampling.among_cases(_ratio(ratio))
    return sampling.at(ratio).information / (cases * (1 - cases))


def cheapest_controls(case_cost: float, control_cost: float) -> float:
    """The controls for each case that buy a given power for the least, at ratios near 1."""
    return math.sqrt(positive("case_cost", case_cost) / positive("control_cost", control_cost))


def _power(contrast: Contrast, cases: float, critical: float) -> float:
    return _NORMAL.cdf((math.sqrt(cases) * contrast.mean - critical * contrast.null_sd) / max(contrast.sd, 1e-300))


def _ratio(ratio: Any) -> float:
    return number("ratio", ratio, 0.5 / _GREATEST_RATIO, 2 * _GREATEST_RATIO, "an odds or rate ratio, such as 1.5")


def _critical(alpha: Any, sides: Any) -> float:
    if isinstance(sides, bool) or sides not in (1, 2):
        raise InputError(f"sides is {sides!r}. Give 1 or 2.")
    return -_NORMAL.inv_cdf(fraction("alpha", alpha, 0.05) / sides)


def _quantile(power: Any, critical: float) -> float:
    quantile = _NORMAL.inv_cdf(fraction("power", power, 0.8))
    if quantile <= -critical + 1e-9:
        raise InputError(f"power is {power}, which chance alone gives at this alpha. Give more, such as 0.8.")
    return quantile
