"""Solve one equation in one unknown."""

import math
from collections.abc import Callable

# The unknown is the log of a ratio, and e^512 is still a double.
_FARTHEST = 512


def find_root(function: Callable[[float], float], start: float = 0.0, step: float = 1.0) -> float:
    """Find the root of an increasing function. The result is infinite if the function never crosses zero."""
    # Slow to import, and few studies need it.
    from scipy.optimize import brentq

    sign, inner = 1 if function(start) < 0 else -1, start
    while step <= _FARTHEST:
        outer = start + sign * step
        if sign * function(outer) > 0:
            return float(brentq(function, inner, outer, xtol=1e-13))
        inner, step = outer, 2 * step
    return sign * math.inf
