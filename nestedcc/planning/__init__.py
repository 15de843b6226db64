"""Compute sample size, power and efficiency for a planned study of one binary (0/1) exposure.

The argument `exposed` is the proportion of controls who are exposed. The names in ``__all__`` are public.
docs/planning.md gives the formulas.
"""

from nestedcc.planning.frequency_matching import MatchingEfficiency, matching_efficiency
from nestedcc.planning.sample_size import cases_needed, cheapest_controls, detectable_ratio, efficiency, power

__all__ = [
    "MatchingEfficiency",
    "cases_needed",
    "cheapest_controls",
    "detectable_ratio",
    "efficiency",
    "matching_efficiency",
    "power",
]


def __dir__() -> list[str]:
    return __all__
