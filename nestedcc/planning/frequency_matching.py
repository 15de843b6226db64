"""Compare frequency matching on one binary confounder with random controls (Breslow, 1982)."""

import math
from dataclasses import dataclass
from typing import TypeAlias

from nestedcc.core.arguments import fraction, number

# A 2 x 2 table of the proportions of a group, indexed by the confounder and then by the exposure.
_Cells: TypeAlias = list[list[float]]


@dataclass(frozen=True)
class MatchingEfficiency:
    """A MatchingEfficiency compares frequency-matched controls with controls that are sampled at random.

    Attributes:
        variance_vs_stratified: The variance of the stratified log odds ratio with matched controls, divided by its
            variance with random controls. Below 1, matching improves precision.
        variance_vs_pooled: The same variance, divided by that of the pooled (unstratified) log odds ratio with random
            controls.
        bias_random: The bias of the pooled odds ratio with random controls, as a fraction of the true odds ratio. For
            example, 0.27 means that it is 27% too high.
        bias_matched: The same bias with matched controls.

    Example:
        These percentages are in Table 2 of Breslow (1982).

        >>> import nestedcc as ncc
        >>> result = ncc.planning.matching_efficiency(association=5, confounder_ratio=2, exposure_ratio=2)
        >>> round(100 * result.bias_random), round(100 * result.bias_matched)
        (27, -7)
    """

    variance_vs_stratified: float
    variance_vs_pooled: float
    bias_random: float
    bias_matched: float


def matching_efficiency(
    association: float,
    confounder_ratio: float,
    exposure_ratio: float,
    confounder: float = 0.5,
    exposed: float = 0.3,
    controls: float = 1,
) -> MatchingEfficiency:
    """Compute how frequency matching on a binary confounder changes the variance and the bias of the odds ratio.

    The effects of the confounder and the exposure are assumed to multiply. The variances are Woolf's, from the expected
    counts.

    Args:
        association: The odds ratio between the confounder and the exposure in the population.
        confounder_ratio: The rate ratio of the confounder.
        exposure_ratio: The rate ratio of the exposure.
        confounder: The prevalence of the confounder.
        exposed: The prevalence of the exposure.
        controls: The number of controls per case.

    Returns:
        The ratios of the variances, and the bias of the pooled odds ratio with each kind of controls.

    Example:
        These percentages are in Table 2 of Breslow (1982).

        >>> import nestedcc as ncc
        >>> result = ncc.planning.matching_efficiency(association=5, confounder_ratio=2, exposure_ratio=2)
        >>> round(100 * result.variance_vs_stratified), round(100 * result.variance_vs_pooled)
        (93, 106)
    """
    ratios = {"association": association, "confounder_ratio": confounder_ratio, "exposure_ratio": exposure_ratio}
    for name, value in (ratios | {"controls": controls}).items():
        number(name, value, 1e-6, 1e6, "a number above zero and under a million")
    people = _population(fraction("confounder", confounder, 0.5), fraction("exposed", exposed, 0.3), association)
    rates = [[people[c][e] * confounder_ratio**c * exposure_ratio**e for e in (0, 1)] for c in (0, 1)]
    cases = [[rate / sum(map(sum, rates)) for rate in row] for row in rates]
    random = [[controls * share for share in row] for row in people]
    matched = [[controls * share * sum(cases[c]) / sum(people[c]) for share in people[c]] for c in (0, 1)]

    def stratified(sample: _Cells) -> float:
        return 1 / sum(1 / _woolf_variance(cases[c], sample[c]) for c in (0, 1))

    def bias(sample: _Cells) -> float:
        (b, a), (d, c) = _pooled(cases), _pooled(sample)
        return a * d / (b * c) / exposure_ratio - 1

    return MatchingEfficiency(
        variance_vs_stratified=stratified(matched) / stratified(random),
        variance_vs_pooled=stratified(matched) / _woolf_variance(_pooled(cases), _pooled(random)),
        bias_random=bias(random),
        bias_matched=bias(matched),
    )


def _population(confounder: float, exposed: float, association: float) -> _Cells:
    """Return the 2 x 2 table of proportions that has these two prevalences and this odds ratio."""
    linear = 1 + (association - 1) * (confounder + exposed)
    product = association * confounder * exposed
    both = 2 * product / (linear + math.sqrt(linear**2 - 4 * (association - 1) * product))
    return [[1 - confounder - exposed + both, exposed - both], [confounder - both, both]]


def _pooled(cells: _Cells) -> list[float]:
    """Sum a table over the confounder, which leaves the unexposed and the exposed."""
    return [cells[0][e] + cells[1][e] for e in (0, 1)]


def _woolf_variance(cases: list[float], controls: list[float]) -> float:
    """Return Woolf's variance of a log odds ratio, which is the sum of the reciprocals of the four cells."""
    return sum(1 / count for count in (*cases, *controls))
