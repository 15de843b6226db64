"""Person-time sampling draws its controls as random moments from all the time at risk."""

import numpy as np
import polars as pl

from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.core.arrays import Integers, offsets, run_starts
from nestedcc.core.errors import InputError, counted
from nestedcc.reading.time_columns import as_numbers
from nestedcc.sampling.draw import Draw, check_size
from nestedcc.sampling.sampler import Sampler
from nestedcc.sampling.stored import MemberSpells, StoredStrata
from nestedcc.sampling.strata import Members, Strata, as_draw, controls_wanted, per_seed
from nestedcc.sampling.stream import fractions
from nestedcc.study.sampling_keys import Sampling


def draw_person_time(cohort: Cohort, sampling: Sampling, seed: int) -> Draw:
    """Join each stratum's spells end to end, and draw moments along them with replacement."""
    spells = cohort.spells
    if open_ended := int(np.count_nonzero(np.isinf(spells.stop))):
        raise InputError(
            f'design = "person-time" needs all follow-up to end, and it is open-ended in {counted(open_ended, "row")}. '
            "Give the last day of the study as end."
        )
    cases, by_time = np.flatnonzero(spells.is_case), PersonFollowUp(spells).order
    strata = Strata(cohort, cases)
    order, sizes = strata.group_by_set(by_time)
    ordered, edges, counts = by_time[order], offsets(sizes), np.bincount(strata.of(cases))
    wanted, taken = controls_wanted(counts, sizes, sampling)
    check_size(int(taken.sum()) + len(cases), sampling)
    lengths, shares = spells.length[ordered], np.split(fractions(seed, strata.keys, taken), offsets(taken)[1:-1])
    positions, times = [], []
    for start, stop, share in zip(edges[:-1], edges[1:], shares, strict=True):
        # Each stratum is summed separately, so that rounding errors from other strata cannot affect it.
        ends = np.cumsum(lengths[start:stop])
        points = share * ends[-1] if ends[-1] else share[:0]
        points = np.ceil(points) if spells.scale.dated else points
        position = np.searchsorted(ends, points)
        positions.append(start + position)
        times.append(spells.stop[ordered[start + position]] - (ends[position] - points))
    drawn, time = ordered[np.concatenate(positions)], np.concatenate(times)
    if not spells.scale.dated:
        time = np.maximum(time, np.nextafter(spells.start[drawn], np.inf))
    number = strata.of(ordered)
    n_at_risk = np.bincount(number[run_starts(number, spells.person[ordered])])
    case_rows = Members(strata.of(cases), cases, spells.stop[cases])
    return as_draw(case_rows, Members(strata.of(drawn), drawn, time), n_at_risk, wanted, sampling.reserves)


def _find_stored(sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling) -> Draw:
    """Find the members of stored sets in the current cohort, and keep those who are still eligible."""
    stored = StoredStrata(sets, person, spells, sampling)
    stored_time = as_numbers(sets["set_time"])
    spell = np.where(stored.is_case, stored.last, MemberSpells(spells, person).at_risk(stored_time))
    time = np.where(stored.is_case, spells.stop[stored.last], stored_time)
    return stored.keep_eligible(spell, time, spells.stratum[spell])


SAMPLER = Sampler(per_seed(draw_person_time), _find_stored)
