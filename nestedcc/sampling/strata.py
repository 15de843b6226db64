"""The designs with a set for each stratum: cumulative, case-cohort and person-time. docs/draw.md defines them."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import polars as pl

from nestedcc.cohort.person_follow_up import Lives
from nestedcc.cohort.spells import Cohort
from nestedcc.core.arrays import Flags, Floats, Integers, offsets, places_in_runs, run_starts, stable_order
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.reading.values import as_flags
from nestedcc.sampling.draw import Draw, check_size
from nestedcc.sampling.stream import fractions, shuffle_steps
from nestedcc.sampling.sweep import deal
from nestedcc.study.schema import Sampling

# Five years from any day are 1,826 days or 1,827.
_ABOUT_EQUAL = 0.99


@dataclass(frozen=True)
class _Members:
    """Of one kind, cases or controls: the set of each, from 0, its spell and its time. Within a set, in order."""

    set_number: Integers
    spell: Integers
    time: Floats


class _Strata:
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


def draw_cumulative(cohort: Cohort, sampling: Sampling, seed: int) -> Draw:
    """People go by their first spell, and are listed with the time at which their follow-up ends."""
    lives = Lives(cohort.spells)
    question_follow_up(lives, 'design = "cumulative"')
    cases, others, ends = np.flatnonzero(lives.is_case), np.flatnonzero(~lives.is_case), cohort.spells.stop[lives.last]
    strata = _Strata(cohort, lives.first[cases])
    order, eligible = strata.listed(lives.first[others])
    counts = np.bincount(strata.of(lives.first[cases]))
    wanted, asked = _asked(counts, eligible, sampling)
    taken = np.minimum(asked, eligible)
    check_size(int(taken.sum()) + len(cases), sampling)
    controls = others[order[strata.drawn(seed, eligible, taken)]]
    kinds = (_Members(strata.of(lives.first[own]), lives.first[own], ends[own]) for own in (cases, controls))
    return _as_draw(*kinds, n_at_risk=counts + eligible, wanted=wanted, has_reserves=bool(sampling.reserves))


def draw_case_cohort(cohort: Cohort, sampling: Sampling, seed: int) -> Draw:
    """A case is listed at its outcome, and a member of the subcohort at entry. One who is both has two rows."""
    spells, lives = cohort.spells, Lives(cohort.spells)
    strata = _Strata(cohort, lives.first)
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
        warn(
            f"In {counted(lacking, 'stratum', 'strata')}, the subcohort has no one without the outcome, which the "
            "default estimator needs. Before measuring anyone, take a larger subcohort or fewer strata."
        )
    return _as_draw(
        _Members(strata.of(lives.first[lives.is_case]), cases, spells.stop[cases]),
        _Members(strata.of(first), first, spells.start[first]),
        n_at_risk=sizes,
        wanted=taken,
        weight=sizes / np.maximum(taken, 1),
    )


def subcohort_size(people: int, subcohort: float) -> int:
    """A fraction is rounded half up, but takes two, which a variance needs."""
    size = subcohort if isinstance(subcohort, int) else max(int(people * Fraction(str(subcohort)) + Fraction(1, 2)), 2)
    return min(size, people)


def draw_person_time(cohort: Cohort, sampling: Sampling, seed: int) -> Draw:
    """Each stratum's spells are laid end to end, and moments are drawn along them, with replacement."""
    spells = cohort.spells
    if open_ended := int(np.count_nonzero(np.isinf(spells.stop))):
        raise InputError(
            f'design = "person-time" needs all follow-up to end, and it is open-ended in {counted(open_ended, "row")}. '
            "Give the last day of the study as end."
        )
    cases, by_time = np.flatnonzero(spells.is_case), Lives(spells).order
    strata = _Strata(cohort, cases)
    order, sizes = strata.listed(by_time)
    laid, edges, counts = by_time[order], offsets(sizes), np.bincount(strata.of(cases))
    wanted, taken = _asked(counts, sizes, sampling)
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
    return _as_draw(
        _Members(strata.of(cases), cases, spells.stop[cases]),
        _Members(strata.of(drawn), drawn, time),
        n_at_risk=np.bincount(number[run_starts(number, spells.person[laid])]),
        wanted=wanted,
        has_reserves=bool(sampling.reserves),
    )


def question_follow_up(lives: Lives, user: str) -> None:
    """A risk, or its odds, is over a period that everyone is followed for, unless the outcome comes first."""
    lengths = lives.lengths()
    if short := int(np.count_nonzero(lengths[~lives.is_case] < _ABOUT_EQUAL * lengths.max())):
        warn(
            f"{user} needs a closed cohort, but follow-up is unequal: of {np.count_nonzero(~lives.is_case):,} people "
            f"without the outcome, {short:,} are followed for less than the longest. They count as free of it, which "
            "biases the ratio if follow-up differs by exposure. Use a design for rates, or one period for everyone."
        )


def _asked(cases: Integers, eligible: Integers, sampling: Sampling) -> tuple[Integers, Integers]:
    """The controls that each set wants, without the reserves and with them."""
    if not isinstance(sampling.controls, int):
        return eligible, eligible
    controls, reserves = (min(number, 2**30) for number in (sampling.controls, sampling.reserves))
    return cases * controls, cases * (controls + reserves)


def _marked(cohort: Cohort, name: str) -> Flags:
    """For each person, whether any of their spells is in the subcohort."""
    flags = as_flags(cohort.frame[name], "Recode it, with 1 for a member of the subcohort.").fill_null(False)
    marked = np.logical_or.reduceat(
        flags.to_numpy()[cohort.spells.row], np.flatnonzero(run_starts(cohort.spells.person))
    )
    if not marked.any():
        raise InputError(f"subcohort names {name!r}, which is 1 for no one in the cohort. Check the column.")
    return marked


def _as_draw(
    cases: _Members,
    controls: _Members,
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
