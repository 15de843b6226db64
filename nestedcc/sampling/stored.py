"""An earlier run's sets, found again in today's cohort. Nothing is drawn; whoever is no longer eligible is dropped."""

from dataclasses import replace

import numpy as np
import polars as pl

from nestedcc.cohort.person_follow_up import Lives
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Flags, Floats, Integers, places_in_runs, run_starts, stable_order
from nestedcc.core.errors import InputError
from nestedcc.reading.time_columns import as_numbers
from nestedcc.sampling.draw import Draw, shares_taken
from nestedcc.study.schema import Sampling

# On the age and follow-up scales, numbers are rounded by the cohort's median zero, which a new extract may move.
_SAME_TIME = 1e-10


def find_again(
    sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling
) -> tuple[Draw, dict[str, dict[str, int]]]:
    """`person` has each stored member's number in the cohort, or -1. Also gives the counts of the dropped."""
    set_id, rank, stored_time = sets["set_id"].to_numpy(), sets["draw"].to_numpy(), as_numbers(sets["set_time"])
    set_number, is_case = np.cumsum(run_starts(set_id)) - 1, rank == 0
    is_reserve = (sets["is_reserve"] == 1).to_numpy() if sampling.reserves else None
    member, spell = _spells_of(spells, person)

    def the_spell(fits: Flags) -> Integers:
        found = np.full(len(person), -1)
        found[member[fits]] = spell[fits]
        return found

    slack = 0.0
    if spells.scale.zero is not None and not spells.scale.dated:
        slack = _SAME_TIME * spells.scale.magnitude
    as_case = the_spell(
        is_case[member] & spells.is_case[spell] & (abs(spells.stop[spell] - stored_time[member]) <= slack)
    )
    # The first case that remains gives the set its time and its matching values.
    leader = np.full(set_number[-1] + 1, -1)
    numbers, firsts = np.unique(set_number[as_case >= 0], return_index=True)
    leader[numbers] = as_case[as_case >= 0][firsts]
    leader = leader[set_number]
    time = spells.stop[leader]
    own = the_spell(_at_risk(spells, spell, time[member]))

    ends_in_outcome = spells.is_case[own] & (spells.stop[own] == time)
    faults = {
        "not in the cohort": np.bincount(member, minlength=len(person)) == 0,
        "no longer a case at the set's time": is_case & (as_case < 0),
        "in a set that has lost its case": leader < 0,
        "not at risk at the set's time": own < 0,
        "no longer matched": _unmatched(spells, own, leader),
        "now a case at the set's time": ~is_case & ends_in_outcome & (sampling.ties != "separate"),
    }
    kept, dropped = _kept(faults, is_case, sampling)
    is_control = kept & ~is_case & (True if is_reserve is None else ~is_reserve)
    controls, cases = (np.bincount(set_number, flags) for flags in (is_control, is_case))
    eligible = sets["n_at_risk"].to_numpy()[run_starts(set_id)] - cases
    wanted = (
        cases * sampling.controls if isinstance(sampling.controls, int) else eligible * (sampling.controls == "all")
    )
    return Draw(
        members=own[kept],
        set_id=set_id[kept],
        rank=rank[kept],
        time=time[kept],
        n_at_risk=sets["n_at_risk"].to_numpy()[kept],
        is_reserve=None if is_reserve is None else is_reserve[kept],
        short_sets=int(np.count_nonzero((controls > 0) & (controls < wanted))),
        weight=sets["weight"].to_numpy()[kept] if sampling.design == "counter-matched" else None,
        share=shares_taken(set_id, rank, np.True_ if is_reserve is None else ~is_reserve, sets["n_at_risk"].to_numpy())[
            kept
        ],
    ), dropped


def find_strata_again(
    sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling
) -> tuple[Draw, dict[str, dict[str, int]]]:
    """The same for a design with a set for each stratum. A set keeps the stratum that most of its members have."""
    set_id, rank, stored_time = sets["set_id"].to_numpy(), sets["draw"].to_numpy(), as_numbers(sets["set_time"])
    is_case, people = rank == 0, Lives(spells)
    place = people.place_of(person)
    first, last = people.first[place], people.last[place]
    own, time = np.where(is_case & (sampling.design != "cumulative"), last, first), spells.stop[last]
    if sampling.design == "case-cohort":
        time = np.where(is_case, time, spells.start[first])
    elif sampling.design == "person-time":
        member, spell = _spells_of(spells, person)
        in_force, fits = np.full(len(person), -1), _at_risk(spells, spell, stored_time[member])
        in_force[member[fits]] = spell[fits]
        own, time = np.where(is_case, own, in_force), np.where(is_case, time, stored_time)
    stratum = spells.stratum[first if sampling.design == "case-cohort" else own]
    found = pl.DataFrame({"set": set_id, "stratum": stratum}).filter((place >= 0) & (own >= 0))
    usual = found.group_by("set").agg(pl.col("stratum").mode().min())
    usual_stratum = np.full(int(set_id.max()) + 1, -1)
    usual_stratum[usual["set"].to_numpy()] = usual["stratum"].to_numpy()
    faults = {
        "not in the cohort": place < 0,
        "no longer a case": is_case & ~spells.is_case[last],
        "now a case": ~is_case & spells.is_case[last] & (sampling.design == "cumulative"),
        "not at risk at the set's time": own < 0,
        "no longer matched": stratum != usual_stratum[set_id],
    }
    kept, dropped = _kept(faults, is_case, sampling)
    is_reserve = (sets["is_reserve"] == 1).to_numpy()[kept] if sampling.reserves else None
    weight = sets["weight"].to_numpy()[kept] if sampling.design == "case-cohort" else None
    n_at_risk = sets["n_at_risk"].to_numpy()[kept]
    draw = Draw(own[kept], set_id[kept], rank[kept], time[kept], n_at_risk, is_reserve, 0, weight)
    return _with_all_cases(draw, spells, people) if sampling.design == "case-cohort" else draw, dropped


def _with_all_cases(draw: Draw, spells: Spells, people: Lives) -> Draw:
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


def _spells_of(spells: Spells, person: Integers) -> tuple[Integers, Integers]:
    """Each pair of a member and a spell of theirs."""
    low, high = (np.searchsorted(spells.person, person, side) for side in ("left", "right"))
    return np.repeat(np.arange(len(person)), high - low), np.repeat(low, high - low) + places_in_runs(high - low)


def _kept(faults: dict[str, Flags], is_case: Flags, sampling: Sampling) -> tuple[Flags, dict[str, dict[str, int]]]:
    kept, dropped = np.ones(len(is_case), np.bool_), {}
    for reason, fault in faults.items():
        if (lost := kept & fault).any():
            dropped[reason] = {"cases": int((lost & is_case).sum()), "controls": int((lost & ~is_case).sum())}
        kept &= ~fault
    needed, what = (~is_case, "subcohort") if sampling.design == "case-cohort" else (is_case, "case")
    if not (kept & needed).any():
        raise InputError(
            f"sampling.sets: no set of {sampling.sets} still has its {what} ({'; '.join(dropped)}). "
            "Check that the study has the same ids, outcome and times as the one that drew them."
        )
    return kept, dropped


def _at_risk(spells: Spells, spell: Integers, time: Floats) -> Flags:
    start = spells.start[spell]
    return np.asarray(((start < time) | (spells.on_entry[spell] & (start == time))) & (time <= spells.stop[spell]))


def _unmatched(spells: Spells, own: Integers, leader: Integers) -> Flags:
    unmatched: Flags = spells.stratum[own] != spells.stratum[leader]
    for caliper in spells.calipers:
        lower, upper = caliper.around(leader)
        unmatched |= (caliper.values[own] < lower) | (caliper.values[own] > upper)
    return unmatched
