"""Test whether the controls could be a random sample of the eligible people.

Each test compares the total of a trait over the controls with its exact mean under a fair draw. The test's p-value is
an upper bound that holds for a study of any size. A normal approximation is not used, because it fails in exactly the
tails that matter here. docs/audit.md describes the method.
"""

import math
from dataclasses import dataclass

import numpy as np

from nestedcc.auditing.risk_sets import Sums
from nestedcc.auditing.traits import Trait

FALSE_ALARM_RATE = 0.001
_MAX_WORST_SETS = 5


@dataclass(frozen=True)
class FairnessTest:
    """The result of testing one trait.

    Attributes:
        trait: The name of the trait.
        subject: What the trait describes. Several traits may describe one column.
        is_count: Whether the trait is a yes/no trait.
        controls: The number of controls in the sets that had a choice of controls.
        observed: For a yes/no trait, the number of controls who have it. Otherwise, their mean on a scale from 0 to 1.
        expected: The mean of `observed` under a fair draw.
        p_bound: An upper bound on the one-sided p-value. It is `chance` in audit.json.
        is_unfair: Whether the test failed.
        has_power: Whether the test would have detected a gross fault. It is `can_tell` in audit.json.
        worst_sets: The numbers of the sets that deviate most in the direction of the total.
    """

    trait: str
    subject: str
    is_count: bool
    controls: int
    observed: float
    expected: float
    p_bound: float
    is_unfair: bool
    has_power: bool
    worst_sets: list[int]


def test_fairness(sums: Sums) -> list[FairnessTest]:
    """Test every trait, with the false alarm rate divided equally among both tails of all the tests."""
    return [_test_trait(sums, trait, FALSE_ALARM_RATE / (2 * len(sums.drawn))) for trait in sums.drawn]


def _test_trait(sums: Sums, trait: Trait, alpha: float) -> FairnessTest:
    """Test one trait, at the significance level `alpha` for each tail."""
    # A set that took everyone, or no one, had no choice.
    tested = np.flatnonzero((sums.controls > 0) & (sums.controls < sums.eligible))
    eligible, controls, drawn = sums.eligible[tested], sums.controls[tested], sums.drawn[trait][tested] / trait.top
    mean = sums.totals[trait][tested] / eligible / trait.top
    square = sums.squares[trait][tested] / eligible / trait.top**2
    variance = np.maximum(square - mean**2, 0)
    # Drawing most of a risk set is the same as drawing the few who are not taken.
    picks = np.minimum(controls, eligible - controls)
    total, expected, total_variance = drawn.sum(), (controls * mean).sum(), (picks * variance).sum()
    max_deviation = np.maximum(mean, 1 - mean)[variance > 0].max(initial=0)

    def p_bound(observed: float) -> float:
        return min(_bennett(abs(observed - expected), total_variance, max_deviation), _chernoff(observed, expected))

    # A gross fault is a total of zero for a yes/no trait, and a shift of one standard deviation for any other.
    gross = 0.0 if trait.top == 1 else max(expected - (picks * np.sqrt(variance)).sum(), 0.0)
    excess = (drawn - controls * mean) * np.sign(total - expected)
    divisor = 1 if trait.top == 1 else max(controls.sum(), 1)
    return FairnessTest(
        trait=trait.name,
        subject=trait.subject or trait.name,
        is_count=trait.top == 1,
        controls=int(controls.sum()),
        observed=float(total / divisor),
        expected=float(expected / divisor),
        p_bound=p_bound(total),
        is_unfair=p_bound(total) < alpha,
        has_power=p_bound(gross) < alpha,
        worst_sets=sums.number[tested[np.argsort(-excess, kind="stable")[:_MAX_WORST_SETS]]].tolist(),
    )


def _bennett(gap: float, variance: float, max_deviation: float) -> float:
    """Return Bennett's bound on the probability that a sum of draws deviates from its mean by `gap` or more.

    No single draw may be further than `max_deviation` from its own mean. The bound also holds for sampling without
    replacement.
    """
    if variance <= 0:
        return 1.0
    ratio = gap * max_deviation / variance
    return math.exp(-variance / max_deviation**2 * ((1 + ratio) * math.log1p(ratio) - ratio))


def _chernoff(observed: float, expected: float) -> float:
    """Return Chernoff's bound on the tail probability of a sum of draws that each lie between 0 and 1.

    It is tighter than Bennett's bound when a rare trait is absent from the sample.
    """
    if expected <= 0:
        return 1.0
    return math.exp(min(observed - expected - (observed * math.log(observed / expected) if observed else 0), 0))
