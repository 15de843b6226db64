"""The code shared by the designs that have one set for each stratum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.spells import Cohort
from nestedcc.core.arrays import Floats, Integers, index_in_run, offsets, stable_order
from nestedcc.core.diagnostics import warn
from nestedcc.sampling.draw import Draw
from nestedcc.sampling.stream import shuffle_steps
from nestedcc.sampling.sweep import resolve_steps
from nestedcc.study.sampling_keys import Sampling

# Five years from any day are 1,826 days or 1,827.
_ABOUT_EQUAL = 0.99


@dataclass(frozen=True)
class Members:
    """List either the cases or the controls of a draw. Within each set, they are in their final order.

    Attributes:
        set_number: Each member's set, numbered from 0.
        spell: Each member's spell.
        time: Each member's time.
    """

    set_number: Integers
    spell: Integers
    time: Floats


class Strata:
    """Make one set for each stratum that occurs among the `leading` spells.

    The sets are numbered in order of their first id among those spells, which are sorted by id. `keys` holds those
    first ids, which identify the sets in the random stream.
    """

    def __init__(self, cohort: Cohort, leading: Integers) -> None:
        self._stratum = cohort.spells.stratum
        strata, firsts = np.unique(self._stratum[leading], return_index=True)
        order = np.argsort(firsts)
        self.count, self._number = len(strata), np.full(int(self._stratum.max()) + 1, -1)
        self._number[strata[order]] = np.arange(self.count)
        self.keys = cohort.ids.gather(cohort.spells.row[leading[firsts[order]]]).cast(pl.String).to_list()

    def of(self, spells: Integers) -> Integers:
        """Return the set of each spell, or -1 if its stratum has no set."""
        return self._number[self._stratum[spells]]

    def group_by_set(self, spells: Integers) -> tuple[Integers, Integers]:
        """Group spells by set. Return the positions in `spells` of those that have a set, and the size of each set."""
        number = self.of(spells)
        sizes = np.bincount(number[number >= 0], minlength=self.count)
        return stable_order(number)[len(number) - sizes.sum() :], sizes

    def sample(self, seed: int, sizes: Integers, taken: Integers) -> Integers:
        """Draw `taken` spells from each set without replacement, as positions in the result of `group_by_set`."""
        steps = shuffle_steps(seed, self.keys, sizes, taken)
        resolve_steps(np.arange(sizes.max()), steps, offsets(taken))
        return np.repeat(offsets(sizes)[:-1], taken) + steps


def warn_if_follow_up_is_unequal(people: PersonFollowUp, user: str) -> None:
    """Warn if some people without the outcome are followed for less time than the longest follow-up.

    A risk, or its odds, refers to a period for which everyone is followed, unless the outcome comes first. `user` names
    the setting that makes this assumption.
    """
    lengths = people.lengths()
    if short := int(np.count_nonzero(lengths[~people.is_case] < _ABOUT_EQUAL * lengths.max())):
        hint = (
            "They count as free of the outcome, which biases the ratio if follow-up differs by exposure. Use a design "
            "that estimates rates, or follow everyone for the same period."
        )
        warn("unequal_follow_up", hint, setting=user, people=int(np.count_nonzero(~people.is_case)), short=short)


def controls_wanted(cases: Integers, eligible: Integers, sampling: Sampling) -> tuple[Integers, Integers]:
    """Return the number of controls requested for each set, first without the reserves and then with them."""
    if not isinstance(sampling.controls, int):
        return eligible, eligible
    controls, reserves = (min(number, 2**30) for number in (sampling.controls, sampling.reserves))
    return cases * controls, cases * (controls + reserves)


def per_seed(draw: Callable[[Cohort, Sampling, int], Draw]) -> Callable[..., Iterator[Draw]]:
    """Turn a function that makes one draw into the `draws` of a `Sampler`."""
    return lambda cohort, _, sampling, seeds: (draw(cohort, sampling, seed) for seed in seeds)


def as_draw(cases: Members, controls: Members, n_at_risk: Integers, wanted: Integers, reserves: int = 0) -> Draw:
    """Combine the cases and the controls into a draw.

    `n_at_risk` and `wanted` have an entry for each set. If the design has `reserves`, they are the controls beyond the
    number wanted.
    """
    number = np.concatenate([cases.set_number, controls.set_number])
    order, count = stable_order(number), len(n_at_risk)
    number, case_counts = number[order], np.bincount(cases.set_number, minlength=count)
    taken = np.bincount(controls.set_number, minlength=count)
    rank = np.maximum(index_in_run(case_counts + taken) - case_counts[number] + 1, 0)
    return Draw(
        members=np.concatenate([cases.spell, controls.spell])[order],
        set_id=number + 1,
        rank=rank,
        time=np.concatenate([cases.time, controls.time])[order],
        n_at_risk=n_at_risk[number],
        is_reserve=rank > wanted[number] if reserves else None,
        short_sets=int(np.count_nonzero((taken > 0) & (taken < wanted))),
    )
