"""What the designs with one set for each stratum have in common."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.spells import Cohort
from nestedcc.core.arrays import Floats, Integers, offsets, places_in_runs, stable_order
from nestedcc.core.diagnostics import warn
from nestedcc.sampling.draw import Draw
from nestedcc.sampling.stream import shuffle_steps
from nestedcc.sampling.sweep import deal
from nestedcc.study.sampling_keys import Sampling

# Five years from any day are 1,826 days or 1,827.
_ABOUT_EQUAL = 0.99


@dataclass(frozen=True)
class Listed:
    """Of one kind, cases or controls: the set of each, from 0, its spell and its time. Within a set, in order."""

    set_number: Integers
    spell: Integers
    time: Floats


class Strata:
    """The strata of the `leading` spells, as sets in order of their first ids. Spells are in order of id."""

    def __init__(self, cohort: Cohort, leading: Integers) -> None:
        self._stratum = cohort.spells.stratum
        strata, firsts = np.unique(self._stratum[leading], return_index=True)
        order = np.argsort(firsts)
        self.count, self._number = len(strata), np.full(int(self._stratum.max()) + 1, -1)
        self._number[strata[order]] = np.arange(self.count)
        self.keys = cohort.ids.gather(cohort.spells.row[leading[firsts[order]]]).cast(pl.String).to_list()

    def of(self, spells: Integers) -> Integers:
        """Each one's set, or -1."""
        return self._number[self._stratum[spells]]

    def listed(self, spells: Integers) -> tuple[Integers, Integers]:
        """The places in `spells` of those that have a set, set after set; and how many each set has."""
        number = self.of(spells)
        sizes = np.bincount(number[number >= 0], minlength=self.count)
        return stable_order(number)[len(number) - sizes.sum() :], sizes

    def drawn(self, seed: int, sizes: Integers, taken: Integers) -> Integers:
        """Places in such a list, without replacement."""
        steps = shuffle_steps(seed, self.keys, sizes, taken)
        deal(np.arange(sizes.max()), steps, offsets(taken))
        return np.repeat(offsets(sizes)[:-1], taken) + steps


def warn_if_follow_up_is_unequal(lives: PersonFollowUp, user: str) -> None:
    """A risk, or its odds, is over a period that everyone is followed for, unless the outcome comes first."""
    lengths = lives.lengths()
    if short := int(np.count_nonzero(lengths[~lives.is_case] < _ABOUT_EQUAL * lengths.max())):
        hint = (
            "They count as free of it, which biases the ratio if follow-up differs by exposure. Use a design for "
            "rates, or one period for everyone."
        )
        warn("unequal_follow_up", hint, setting=user, people=int(np.count_nonzero(~lives.is_case)), short=short)


def controls_wanted(cases: Integers, eligible: Integers, sampling: Sampling) -> tuple[Integers, Integers]:
    """The controls that each set wants, without the reserves and with them."""
    if not isinstance(sampling.controls, int):
        return eligible, eligible
    controls, reserves = (min(number, 2**30) for number in (sampling.controls, sampling.reserves))
    return cases * controls, cases * (controls + reserves)


def for_each_seed(draw: Callable[[Cohort, Sampling, int], Draw]) -> Callable[..., Iterator[Draw]]:
    """Turn a function that makes one draw into the `draws` of a `Sampler`."""
    return lambda cohort, _, sampling, seeds: (draw(cohort, sampling, seed) for seed in seeds)


def as_draw(
    cases: Listed,
    controls: Listed,
    *,
    n_at_risk: Integers,
    wanted: Integers,
    has_reserves: bool = False,
    weight: Floats | None = None,
) -> Draw:
    """The keywords have an entry for each set. `weight` is that of its controls."""
    number = np.concatenate([cases.set_number, controls.set_number])
    order, count = stable_order(number), len(n_at_risk)
    number, case_counts = number[order], np.bincount(cases.set_number, minlength=count)
    taken = np.bincount(controls.set_number, minlength=count)
    rank = np.maximum(places_in_runs(case_counts + taken) - case_counts[number] + 1, 0)
    return Draw(
        members=np.concatenate([cases.spell, controls.spell])[order],
        set_id=number + 1,
        rank=rank,
        time=np.concatenate([cases.time, controls.time])[order],
        n_at_risk=n_at_risk[number],
        is_reserve=rank > wanted[number] if has_reserves else None,
        short_sets=int(np.count_nonzero((taken > 0) & (taken < wanted))),
        weight=None if weight is None else np.where(rank == 0, 1.0, weight[number]),
    )
