"""Cumulative sampling draws controls from those who are still free of the outcome at the end of follow-up."""

import numpy as np
import polars as pl

from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.core.arrays import Integers
from nestedcc.sampling.draw import Draw, check_size
from nestedcc.sampling.sampler import Sampler
from nestedcc.sampling.stored import StoredStrata
from nestedcc.sampling.strata import Members, Strata, as_draw, controls_wanted, per_seed, warn_if_follow_up_is_unequal
from nestedcc.study.sampling_keys import Sampling


def draw_cumulative(cohort: Cohort, sampling: Sampling, seed: int) -> Draw:
    """Draw controls from the non-cases of each stratum.

    Each person is represented by their first spell, and is listed with the time at which their follow-up ends.
    """
    spells, people = cohort.spells, PersonFollowUp(cohort.spells)
    warn_if_follow_up_is_unequal(people, 'design = "cumulative"')
    cases, others, ends = np.flatnonzero(people.is_case), np.flatnonzero(~people.is_case), spells.stop[people.last]
    strata = Strata(cohort, people.first[cases])
    order, eligible = strata.group_by_set(people.first[others])
    counts = np.bincount(strata.of(people.first[cases]))
    wanted, with_reserves = controls_wanted(counts, eligible, sampling)
    taken = np.minimum(with_reserves, eligible)
    check_size(int(taken.sum()) + len(cases), sampling)
    controls = others[order[strata.sample(seed, eligible, taken)]]
    case_rows, control_rows = (Members(strata.of(people.first[i]), people.first[i], ends[i]) for i in (cases, controls))
    return as_draw(case_rows, control_rows, n_at_risk=counts + eligible, wanted=wanted, reserves=sampling.reserves)


def _find_stored(sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling) -> Draw:
    """Find the members of stored sets in the current cohort, and keep those who are still eligible."""
    stored = StoredStrata(sets, person, spells, sampling)
    return stored.keep_eligible(stored.first, spells.stop[stored.last], spells.stratum[stored.first])


SAMPLER = Sampler(per_seed(draw_cumulative), _find_stored)
