"""Case-cohort sampling takes all cases, and a subcohort that is drawn from everyone at entry."""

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
from nestedcc.sampling.strata import Members, Strata, as_draw, per_seed
from nestedcc.study.sampling_keys import Sampling


def draw_case_cohort(cohort: Cohort, sampling: Sampling, seed: int) -> Draw:
    """Draw the subcohort, or read it from a column, and add all the cases.

    A case is listed at the time of the outcome, and a subcohort member at entry. A person who is both has two rows.
    """
    spells, people = cohort.spells, PersonFollowUp(cohort.spells)
    strata = Strata(cohort, people.first)
    order, sizes = strata.group_by_set(people.first)
    if isinstance(sampling.subcohort, str):
        members = order[_marked_as_subcohort(cohort, sampling.subcohort)[order]]
        taken = np.bincount(strata.of(people.first[members]), minlength=strata.count)
    else:
        taken = np.array([subcohort_size(size, sampling.subcohort or 0) for size in sizes.tolist()])
        members = order[strata.sample(seed, sizes, taken)]
    cases, first = people.last[people.is_case], people.first[members]
    non_cases = np.bincount(strata.of(people.first[~people.is_case]), minlength=strata.count)
    sampled = np.bincount(strata.of(first[~people.is_case[members]]), minlength=strata.count)
    if sampling.match and (lacking := int(np.count_nonzero((non_cases > 0) & (sampled == 0)))):
        hint = "The default estimator needs a non-case. Before any measuring, use a larger subcohort or fewer strata."
        warn("subcohort_of_cases", hint, "sampling.subcohort", strata=lacking)
    case_rows = Members(strata.of(people.first[people.is_case]), cases, spells.stop[cases])
    draw = as_draw(case_rows, Members(strata.of(first), first, spells.start[first]), n_at_risk=sizes, wanted=taken)
    weights = sizes / np.maximum(taken, 1)
    return replace(draw, weight=np.where(draw.rank == 0, 1.0, weights[draw.set_id - 1]))


def subcohort_size(people: int, subcohort: float) -> int:
    """Return the size of a stratum's subcohort, given as a count or as a fraction of its `people`.

    A fraction is rounded half up, and takes at least two people, because a variance needs two.
    """
    size = subcohort if isinstance(subcohort, int) else max(int(people * Fraction(str(subcohort)) + Fraction(1, 2)), 2)
    return min(size, people)


def _marked_as_subcohort(cohort: Cohort, name: str) -> Flags:
    """Return, for each person, whether the column `name` marks any of their spells as in the subcohort."""
    flags = as_flags(cohort.frame[name], "Recode it, with 1 for a member of the subcohort.").fill_null(False)
    first_spells = np.flatnonzero(run_starts(cohort.spells.person))
    marked = np.logical_or.reduceat(flags.to_numpy()[cohort.spells.row], first_spells)
    if not marked.any():
        raise InputError(f"subcohort names {name!r}, which is 1 for no one in the cohort. Check the column.")
    return marked


def _find_stored(sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling) -> Draw:
    """Find a stored subcohort in the current cohort, and add the current cases."""
    stored = StoredStrata(sets, person, spells, sampling)
    spell = np.where(stored.is_case, stored.last, stored.first)
    time = np.where(stored.is_case, spells.stop[stored.last], spells.start[stored.first])
    return _with_all_cases(stored.keep_eligible(spell, time, spells.stratum[stored.first]), spells, stored.people)


def _with_all_cases(draw: Draw, spells: Spells, people: PersonFollowUp) -> Draw:
    """Replace the stored cases with everyone who now has the outcome in any stratum of the subcohort.

    This is valid because only the subcohort was drawn at random.
    """
    subcohort = draw.take(np.flatnonzero(draw.rank > 0))
    assert subcohort.weight is not None
    member_of_stratum = np.full(int(spells.stratum.max()) + 1, -1)
    member_of_stratum[spells.stratum[subcohort.members]] = np.arange(len(subcohort.members))
    peer = member_of_stratum[spells.stratum[people.first[people.is_case]]]
    cases, peer = people.last[people.is_case][peer >= 0], peer[peer >= 0]
    combined = replace(
        subcohort,
        members=np.append(cases, subcohort.members),
        set_id=np.append(subcohort.set_id[peer], subcohort.set_id),
        rank=np.append(np.zeros(len(cases), np.int64), subcohort.rank),
        time=np.append(spells.stop[cases], subcohort.time),
        n_at_risk=np.append(subcohort.n_at_risk[peer], subcohort.n_at_risk),
        weight=np.append(np.ones(len(cases)), subcohort.weight),
    )
    return combined.take(stable_order(combined.set_id))


SAMPLER = Sampler(per_seed(draw_case_cohort), _find_stored)
