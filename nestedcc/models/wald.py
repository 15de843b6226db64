"""Convert a log ratio and its standard error to the numbers that are reported."""

import math
from statistics import NormalDist
from typing import Any

_LARGEST_EXPONENT = 709


def wald_row(coef: float, se: float, level: float) -> dict[str, Any]:
    """Give the ratio with its Wald interval and p-value, under the names that `Fit.table` uses."""
    margin = NormalDist().inv_cdf((1 + level) / 2) * se
    logs = {"ratio": coef, "lower": coef - margin, "upper": coef + margin}
    ratios = {name: math.exp(value) if value < _LARGEST_EXPONENT else math.inf for name, value in logs.items()}
    return {"coef": coef, "se": se, **ratios, "p_value": math.erfc(abs(coef / se) / math.sqrt(2))}
