"""Case-cohort sampling: all cases, and a subcohort drawn from everyone at entry."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import polars as pl

from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.core.arrays import Flags, Integers, run_starts, stable_order
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.values import as_flags
from nestedcc.sampling.draw import Draw
from nestedcc.sampling.sampler import Sampler
from nestedcc.sampling.stored import StoredStrata
from nestedcc.sampling.strata import Listed, Strata, as_draw, for_each_seed
from nestedcc.study.sampling_keys import Sampling


def draw_case_cohort(cohort: Cohort, sampling: Sampling, seed: int) -> Draw:
    """A case is listed at its outcome, and a member of the subcohort at entry. One who is both has two rows."""
    spells, lives = cohort.spells, PersonFollowUp(cohort.spells)
    strata = Strata(cohort, lives.first)
    order, sizes = strata.listed(lives.first)
    if isinstance(sampling.subcohort, str):
        members = order[_marked(cohort, sampling.subcohort)[order]]
        taken = np.bincount(strata.of(lives.first[members]), minlength=strata.count)
    else:
        taken = np.array([subcohort_size(size, sampling.subcohort or 0) for size in sizes.tolist()])
        members = order[strata.drawn(seed, sizes, taken)]
    cases, first = lives.last[lives.is_case], lives.first[members]
    others, sampled = (
        np.bincount(strata.of(own), None, strata.count)
        for own in (lives.first[~lives.is_case], first[~lives.is_case[members]])
    )
    if sampling.match and (lacking := int(np.count_nonzero((others > 0) & (sampled == 0)))):
        hint = "The default estimator needs one. Before measuring anyone, take a larger subcohort or fewer strata."
        warn("subcohort_of_cases", hint, "sampling.subcohort", strata=lacking)
    return as_draw(
        Listed(strata.of(lives.first[lives.is_case]), cases, spells.stop[cases]),
        Listed(strata.of(first), first, spells.start[first]),
        n_at_risk=sizes,
        wanted=taken,
        weight=sizes / np.maximum(taken, 1),
    )


def subcohort_size(people: int, subcohort: float) -> int:
    """A fraction is rounded half up, but takes two, which a variance needs."""
    size = subcohort if isinstance(subcohort, int) else max(int(people * Fraction(str(subcohort)) + Fraction(1, 2)), 2)
    return min(size, people)


def _marked(cohort: Cohort, name: str) -> Flags:
    """For each person, whether any of their spells is in the subcohort."""
    flags = as_flags(cohort.frame[name], "Recode it, with 1 for a member of the subcohort.").fill_null(False)
    marked = np.logical_or.reduceat(
        flags.to_numpy()[cohort.spells.row], np.flatnonzero(run_starts(cohort.spells.person))
    )
    if not marked.any():
        raise InputError(f"subcohort names {name!r}, which is 1 for no one in the cohort. Check the column.")
    return marked


def _find_stored(sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling) -> Draw:
    stored = StoredStrata(sets, person, spells, sampling)
    spell = np.where(stored.is_case, stored.last, stored.first)
    time = np.where(stored.is_case, spells.stop[stored.last], spells.start[stored.first])
    return _with_all_cases(stored.keep_eligible(spell, time, spells.stratum[stored.first]), spells, stored.people)


def _with_all_cases(draw: Draw, spells: Spells, people: PersonFollowUp) -> Draw:
    """Only the subcohort was drawn. The cases are whoever has the outcome today, in any of its strata."""
    subcohort = draw.take(np.flatnonzero(draw.rank > 0))
    assert subcohort.weight is not None
    a_member = np.full(int(spells.stratum.max()) + 1, -1)
    a_member[spells.stratum[subcohort.members]] = np.arange(len(subcohort.members))
    alike = a_member[spells.stratum[people.first[people.is_case]]]
    cases, alike = people.last[people.is_case][alike >= 0], alike[alike >= 0]
    together = replace(
        subcohort,
        members=np.append(cases, subcohort.members),
        set_id=np.append(subcohort.set_id[alike], subcohort.set_id),
        rank=np.append(np.zeros(len(cases), np.int64), subcohort.rank),
        time=np.append(spells.stop[cases], subcohort.time),
        n_at_risk=np.append(subcohort.n_at_risk[alike], subcohort.n_at_risk),
        weight=np.append(np.ones(len(cases)), subcohort.weight),
    )
    return together.take(stable_order(together.set_id))


SAMPLER = Sampler(for_each_seed(draw_case_cohort), _find_stored)
