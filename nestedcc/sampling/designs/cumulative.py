"""Cumulative sampling: controls from those who are free of the outcome at the end of follow-up."""

import numpy as np
import polars as pl

from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.core.arrays import Integers
from nestedcc.sampling.draw import Draw, check_size
from nestedcc.sampling.sampler import Sampler
from nestedcc.sampling.stored import StoredStrata
from nestedcc.sampling.strata import (
    Listed,
    Strata,
    as_draw,
    controls_wanted,
    for_each_seed,
    warn_if_follow_up_is_unequal,
)
from nestedcc.study.sampling_keys import Sampling


def draw_cumulative(cohort: Cohort, sampling: Sampling, seed: int) -> Draw:
    """People go by their first spell, and are listed with the time at which their follow-up ends."""
    lives = PersonFollowUp(cohort.spells)
    warn_if_follow_up_is_unequal(lives, 'design = "cumulative"')
    cases, others, ends = np.flatnonzero(lives.is_case), np.flatnonzero(~lives.is_case), cohort.spells.stop[lives.last]
    strata = Strata(cohort, lives.first[cases])
    order, eligible = strata.listed(lives.first[others])
    counts = np.bincount(strata.of(lives.first[cases]))
    wanted, asked = controls_wanted(counts, eligible, sampling)
    taken = np.minimum(asked, eligible)
    check_size(int(taken.sum()) + len(cases), sampling)
    controls = others[order[strata.drawn(seed, eligible, taken)]]
    kinds = (Listed(strata.of(lives.first[own]), lives.first[own], ends[own]) for own in (cases, controls))
    return as_draw(*kinds, n_at_risk=counts + eligible, wanted=wanted, has_reserves=bool(sampling.reserves))


def _find_stored(sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling) -> Draw:
    stored = StoredStrata(sets, person, spells, sampling)
    return stored.keep_eligible(stored.first, spells.stop[stored.last], spells.stratum[stored.first])


SAMPLER = Sampler(for_each_seed(draw_cumulative), _find_stored)
