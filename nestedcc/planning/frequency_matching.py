"""Frequency matching on one 0/1 confounder, against controls taken at random (Breslow, 1982)."""

import math
from dataclasses import dataclass
from typing import TypeAlias

from nestedcc.core.arguments import fraction, number

# The shares of a group, by the confounder and then by the exposure.
_Cells: TypeAlias = list[list[float]]


@dataclass(frozen=True)
class MatchingEfficiency:
    """The variance of the matched and stratified log odds ratio, over that with random controls, stratified or pooled.

    A bias is that of the pooled odds ratio, as a fraction of the true one: 0.27 is 27% too high.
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
    """`association` is the odds ratio between confounder and exposure in the population, and their effects multiply.

    `confounder` and `exposed` are their prevalences, and `controls` is the number for each case.
    """
    names = {"association": association, "confounder_ratio": confounder_ratio, "exposure_ratio": exposure_ratio}
    for name, value in (names | {"controls": controls}).items():
        number(name, value, 1e-6, 1e6, "a number above zero and under a million")
    people = _population(fraction("confounder", confounder, 0.5), fraction("exposed", exposed, 0.3), association)
    rates = [[people[c][e] * confounder_ratio**c * exposure_ratio**e for e in (0, 1)] for c in (0, 1)]
    cases = [[rate / sum(map(sum, rates)) for rate in row] for row in rates]
    random = [[controls * share for share in row] for row in people]
    matched = [[controls * share * sum(cases[c]) / sum(people[c]) for share in people[c]] for c in (0, 1)]

    def stratified(sample: _Cells) -> float:
        return 1 / sum(1 / _woolf(cases[c], sample[c]) for c in (0, 1))

    def bias(sample: _Cells) -> float:
        (b, a), (d, c) = _pooled(cases), _pooled(sample)
        return a * d / (b * c) / exposure_ratio - 1

    return MatchingEfficiency(
        variance_vs_stratified=stratified(matched) / stratified(random),
        variance_vs_pooled=stratified(matched) / _woolf(_pooled(cases), _pooled(random)),
        bias_random=bias(random),
        bias_matched=bias(matched),
    )


def _population(confounder: float, exposed: float, association: float) -> _Cells:
    linear = 1 + (association - 1) * (confounder + exposed)
    product = association * confounder * exposed
    both = 2 * product / (linear + math.sqrt(linear**2 - 4 * (association - 1) * product))
    return [[1 - confounder - exposed + both, exposed - both], [confounder - both, both]]


def _pooled(cells: _Cells) -> list[float]:
    return [cells[0][e] + cells[1][e] for e in (0, 1)]


def _woolf(cases: list[float], controls: list[float]) -> float:
    return sum(1 / count for count in (*cases, *controls))
