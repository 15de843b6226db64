"""An earlier run's sets, found again in today's cohort. Nothing is drawn; whoever is no longer eligible is dropped."""

import numpy as np
import polars as pl

from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Flags, Floats, Integers, places_in_runs, run_starts
from nestedcc.core.errors import InputError
from nestedcc.reading.time_columns import as_numbers
from nestedcc.sampling.draw import Draw, shares_taken
from nestedcc.study.designs import DESIGNS
from nestedcc.study.sampling_keys import Sampling

# On the age and follow-up scales, numbers are rounded by the cohort's median zero, which a new extract may move.
_SAME_TIME = 1e-10


def find_in_risk_sets(sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling) -> Draw:
    """Find sets that were drawn from risk sets. `person` has each stored member's number in the cohort, or -1."""
    set_id, rank, stored_time = sets["set_id"].to_numpy(), sets["draw"].to_numpy(), as_numbers(sets["set_time"])
    set_number, is_case = np.cumsum(run_starts(set_id)) - 1, rank == 0
    is_reserve = (sets["is_reserve"] == 1).to_numpy() if sampling.reserves else None
    member, spell = spells_of(spells, person)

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
    own = the_spell(is_at_risk(spells, spell, time[member]))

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
    n_at_risk = sets["n_at_risk"].to_numpy()
    short_sets = int(np.count_nonzero((controls > 0) & (controls < wanted)))
    weight = sets["weight"].to_numpy() if DESIGNS[sampling.design].has_weights else None
    share = shares_taken(set_id, rank, np.True_ if is_reserve is None else ~is_reserve, n_at_risk)
    draw = Draw(own, set_id, rank, time, n_at_risk, is_reserve, short_sets, weight, share, dropped)
    return draw.take(np.flatnonzero(kept))


class StoredStrata:
    """The stored sets of a design with one set for each stratum. `first` and `last` are each member's spells."""

    def __init__(self, sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling) -> None:
        self._sets, self._sampling, self.people = sets, sampling, PersonFollowUp(spells)
        place = self.people.place_of(person)
        self.first, self.last, self._is_known = self.people.first[place], self.people.last[place], place >= 0
        self.is_case, self._has_outcome = sets["draw"].to_numpy() == 0, spells.is_case[self.last]

    def keep_eligible(self, spell: Integers, time: Floats, stratum: Integers) -> Draw:
        """Keep the members who are still eligible, given each one's spell (or -1), time and stratum today.

        A set keeps the stratum that most of its members have.
        """
        sets, set_id, design = self._sets, self._sets["set_id"].to_numpy(), DESIGNS[self._sampling.design]
        present = pl.DataFrame({"set": set_id, "stratum": stratum}).filter(self._is_known & (spell >= 0))
        usual = present.group_by("set").agg(pl.col("stratum").mode().min())
        usual_stratum = np.full(int(set_id.max()) + 1, -1)
        usual_stratum[usual["set"].to_numpy()] = usual["stratum"].to_numpy()
        faults = {
            "not in the cohort": ~self._is_known,
            "no longer a case": self.is_case & ~self._has_outcome,
            "now a case": ~self.is_case & self._has_outcome & (not design.controls_can_be_cases),
            "not at risk at the set's time": spell < 0,
            "no longer matched": stratum != usual_stratum[set_id],
        }
        kept, dropped = _kept(faults, self.is_case, self._sampling)
        is_reserve = (sets["is_reserve"] == 1).to_numpy() if self._sampling.reserves else None
        weight = sets["weight"].to_numpy() if design.has_weights else None
        rank, n_at_risk = sets["draw"].to_numpy(), sets["n_at_risk"].to_numpy()
        return Draw(spell, set_id, rank, time, n_at_risk, is_reserve, 0, weight, None, dropped).take(
            np.flatnonzero(kept)
        )


def spells_of(spells: Spells, person: Integers) -> tuple[Integers, Integers]:
    """Each pair of a member and a spell of theirs."""
    low, high = (np.searchsorted(spells.person, person, side) for side in ("left", "right"))
    return np.repeat(np.arange(len(person)), high - low), np.repeat(low, high - low) + places_in_runs(high - low)


def _kept(faults: dict[str, Flags], is_case: Flags, sampling: Sampling) -> tuple[Flags, dict[str, dict[str, int]]]:
    kept, dropped = np.ones(len(is_case), np.bool_), {}
    for reason, fault in faults.items():
        if (lost := kept & fault).any():
            dropped[reason] = {"cases": int((lost & is_case).sum()), "controls": int((lost & ~is_case).sum())}
        kept &= ~fault
    needed, what = (~is_case, "subcohort") if DESIGNS[sampling.design].has_subcohort else (is_case, "case")
    if not (kept & needed).any():
        raise InputError(
            f"sampling.sets: no set of {sampling.sets} still has its {what} ({'; '.join(dropped)}). "
            "Check that the study has the same ids, outcome and times as the one that drew them.",
            key="sampling.sets",
        )
    return kept, dropped


def is_at_risk(spells: Spells, spell: Integers, time: Floats) -> Flags:
    start = spells.start[spell]
    return np.asarray(((start < time) | (spells.on_entry[spell] & (start == time))) & (time <= spells.stop[spell]))


def _unmatched(spells: Spells, own: Integers, leader: Integers) -> Flags:
    unmatched: Flags = spells.stratum[own] != spells.stratum[leader]
    for caliper in spells.calipers:
        lower, upper = caliper.around(leader)
        unmatched |= (caliper.values[own] < lower) | (caliper.values[own] > upper)
    return unmatched
