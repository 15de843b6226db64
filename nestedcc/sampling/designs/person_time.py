"""Person-time sampling: controls are moments drawn from all the time at risk."""

import numpy as np
import polars as pl

from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.core.arrays import Integers, offsets, run_starts
from nestedcc.core.errors import InputError, counted
from nestedcc.reading.time_columns import as_numbers
from nestedcc.sampling.draw import Draw, check_size
from nestedcc.sampling.sampler import Sampler
from nestedcc.sampling.stored import StoredStrata, is_at_risk, spells_of
from nestedcc.sampling.strata import Listed, Strata, as_draw, controls_wanted, for_each_seed
from nestedcc.sampling.stream import fractions
from nestedcc.study.sampling_keys import Sampling


def draw_person_time(cohort: Cohort, sampling: Sampling, seed: int) -> Draw:
    """Each stratum's spells are laid end to end, and moments are drawn along them, with replacement."""
    spells = cohort.spells
    if open_ended := int(np.count_nonzero(np.isinf(spells.stop))):
        raise InputError(
            f'design = "person-time" needs all follow-up to end, and it is open-ended in {counted(open_ended, "row")}. '
            "Give the last day of the study as end."
        )
    cases, by_time = np.flatnonzero(spells.is_case), PersonFollowUp(spells).order
    strata = Strata(cohort, cases)
    order, sizes = strata.listed(by_time)
    laid, edges, counts = by_time[order], offsets(sizes), np.bincount(strata.of(cases))
    wanted, taken = controls_wanted(counts, sizes, sampling)
    check_size(int(taken.sum()) + len(cases), sampling)
    lengths, shares = spells.length[laid], np.split(fractions(seed, strata.keys, taken), offsets(taken)[1:-1])
    places, times = [], []
    for start, stop, own in zip(edges[:-1], edges[1:], shares, strict=True):
        # Stratum by stratum, so that no other's sum can touch the last bit.
        ends = np.cumsum(lengths[start:stop])
        points = (np.ceil(own * ends[-1]) if spells.scale.dated else own * ends[-1])[: len(own) * bool(ends[-1])]
        place = np.searchsorted(ends, points)
        places.append(start + place)
        times.append(spells.stop[laid[start + place]] - (ends[place] - points))
    drawn, time = laid[np.concatenate(places)], np.concatenate(times)
    if not spells.scale.dated:
        time = np.maximum(time, np.nextafter(spells.start[drawn], np.inf))
    number = strata.of(laid)
    return as_draw(
        Listed(strata.of(cases), cases, spells.stop[cases]),
        Listed(strata.of(drawn), drawn, time),
        n_at_risk=np.bincount(number[run_starts(number, spells.person[laid])]),
        wanted=wanted,
        has_reserves=bool(sampling.reserves),
    )


def _find_stored(sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling) -> Draw:
    stored = StoredStrata(sets, person, spells, sampling)
    stored_time, (member, spell) = as_numbers(sets["set_time"]), spells_of(spells, person)
    in_force, fits = np.full(len(person), -1), is_at_risk(spells, spell, stored_time[member])
    in_force[member[fits]] = spell[fits]
    spell = np.where(stored.is_case, stored.last, in_force)
    time = np.where(stored.is_case, spells.stop[stored.last], stored_time)
    return stored.keep_eligible(spell, time, spells.stratum[spell])


SAMPLER = Sampler(for_each_seed(draw_person_time), _find_stored)
