"""Could chance alone have given this sample? docs/audit.md has the method.

Each test compares a trait's total over the controls with its exact mean under a fair draw. Its chance is an upper
bound that holds for any size of study, and not a normal approximation, which fails in just the tails that matter.
"""

import math
from dataclasses import dataclass

import numpy as np

from nestedcc.auditing.risk_sets import Sums
from nestedcc.auditing.traits import Trait

FALSE_ALARMS = 0.001
_MOST_LEANING = 5


@dataclass(frozen=True)
class Test:
    """`observed` and `expected` are counts of controls for a yes or no, and otherwise means from 0 to 1.

    `can_tell` is whether a gross fault would have been seen. `leaning` has the sets that lean most, by number.
    """

    trait: str
    controls: int
    observed: float
    expected: float
    chance: float
    is_unfair: bool
    can_tell: bool
    leaning: list[int]


def test_fairness(sums: Sums) -> list[Test]:
    return [_test(sums, trait, FALSE_ALARMS / (2 * len(sums.drawn))) for trait in sums.drawn]


def _test(sums: Sums, trait: Trait, level: float) -> Test:
    # A set that took everyone, or no one, had no choice.
    chose = np.flatnonzero((sums.controls > 0) & (sums.controls < sums.eligible))
    eligible, controls, drawn = sums.eligible[chose], sums.controls[chose], sums.drawn[trait][chose] / trait.top
    mean, square = (
        sums.totals[trait][chose] / eligible / trait.top,
        sums.squares[trait][chose] / eligible / trait.top**2,
    )
    variance = np.maximum(square - mean**2, 0)
    # Choosing most of a risk set is choosing the few to leave.
    picks = np.minimum(controls, eligible - controls)
    total, expected, spread = drawn.sum(), (controls * mean).sum(), (picks * variance).sum()
    farthest = np.maximum(mean, 1 - mean)[variance > 0].max(initial=0)

    def chance(observed: float) -> float:
        return min(_bennett(abs(observed - expected), spread, farthest), _chernoff(observed, expected))

    # Gross: none at all of a yes or no, and otherwise a shift of one standard deviation.
    gross = 0.0 if trait.top == 1 else max(expected - (picks * np.sqrt(variance)).sum(), 0.0)
    lean = (drawn - controls * mean) * np.sign(total - expected)
    per = 1 if trait.top == 1 else max(controls.sum(), 1)
    return Test(
        trait=trait.name,
        controls=int(controls.sum()),
        observed=float(total / per),
        expected=float(expected / per),
        chance=chance(total),
        is_unfair=chance(total) < level,
        can_tell=chance(gross) < level,
        leaning=sums.number[chose[np.argsort(-lean, kind="stable")[:_MOST_LEANING]]].tolist(),
    )


def _bennett(gap: float, variance: float, farthest: float) -> float:
    """For a sum of draws, none farther than that from its mean. Drawing without replacement only helps."""
    if variance <= 0:
        return 1.0
    ratio = gap * farthest / variance
    return math.exp(-variance / farthest**2 * ((1 + ratio) * math.log1p(ratio) - ratio))


def _chernoff(observed: float, expected: float) -> float:
    """For a sum of draws between 0 and 1. It is the sharper bound where something rare is missing."""
    if expected <= 0:
        return 1.0
    return math.exp(min(observed - expected - (observed * math.log(observed / expected) if observed else 0), 0))
