"""An earlier run's sets, found again in today's cohort. Nothing is drawn; whoever is no longer eligible is dropped."""

import numpy as np
import polars as pl

from nestedcc.arrays import Flags, Floats, Integers, places_in_runs, run_starts
from nestedcc.cohort.spells import Spells
from nestedcc.errors import InputError
from nestedcc.reading.time_columns import as_numbers
from nestedcc.sampling.draw import Draw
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
    low, high = (np.searchsorted(spells.person, person, side) for side in ("left", "right"))
    member = np.repeat(np.arange(len(person)), high - low)
    spell = np.repeat(low, high - low) + places_in_runs(high - low)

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
        "not in the cohort": low == high,
        "no longer a case at the set's time": is_case & (as_case < 0),
        "in a set that has lost its case": leader < 0,
        "not at risk at the set's time": own < 0,
        "no longer matched": _unmatched(spells, own, leader),
        "now a case at the set's time": ~is_case & ends_in_outcome & (sampling.ties != "separate"),
    }
    kept, dropped = np.ones(len(person), np.bool_), {}
    for reason, fault in faults.items():
        if (lost := kept & fault).any():
            dropped[reason] = {"cases": int((lost & is_case).sum()), "controls": int((lost & ~is_case).sum())}
        kept &= ~fault
    if not kept.any():
        raise InputError(
            f"sampling.sets: no set of {sampling.sets} still has its case ({'; '.join(dropped)}). "
            "Check that the study has the same ids, outcome and times as the one that drew them."
        )

    is_control = kept & ~is_case & (True if is_reserve is None else ~is_reserve)
    controls, cases = (np.bincount(set_number, flags) for flags in (is_control, is_case))
    eligible = sets["n_at_risk"].to_numpy()[run_starts(set_id)] - cases
    wanted = cases * sampling.controls if isinstance(sampling.controls, int) else eligible
    return Draw(
        members=own[kept],
        set_id=set_id[kept],
        rank=rank[kept],
        time=time[kept],
        n_at_risk=sets["n_at_risk"].to_numpy()[kept],
        is_reserve=None if is_reserve is None else is_reserve[kept],
        short_sets=int(np.count_nonzero((controls > 0) & (controls < wanted))),
    ), dropped


def _at_risk(spells: Spells, spell: Integers, time: Floats) -> Flags:
    start = spells.start[spell]
    return np.asarray(((start < time) | (spells.on_entry[spell] & (start == time))) & (time <= spells.stop[spell]))


def _unmatched(spells: Spells, own: Integers, leader: Integers) -> Flags:
    unmatched: Flags = spells.stratum[own] != spells.stratum[leader]
    for caliper in spells.calipers:
        lower, upper = caliper.around(leader)
        unmatched |= (caliper.values[own] < lower) | (caliper.values[own] > upper)
    return unmatched
