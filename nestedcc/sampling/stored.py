"""Find an earlier run's sets in the current cohort.

Nothing is drawn. Members who are no longer eligible are dropped.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from nestedcc.cohort.person_follow_up import PersonFollowUp
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Flags, Floats, Integers, index_in_run, run_starts
from nestedcc.core.errors import InputError
from nestedcc.reading.time_columns import as_numbers
from nestedcc.sampling.draw import Draw, shares_taken
from nestedcc.study.designs import DESIGNS
from nestedcc.study.sampling_keys import Sampling, SetsFile

# On the age and follow-up scales, rounding depends on the cohort's median zero, which a new extract may change.
_SAME_TIME = 1e-10


def find_in_risk_sets(sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling) -> Draw:
    """Find stored sets that were drawn from risk sets, and keep the members who are still eligible.

    `person` has the number of each stored member in the current cohort, or -1.
    """
    set_id, rank, n_at_risk = (sets[name].to_numpy() for name in ("set_id", "draw", "n_at_risk"))
    set_number, is_case = np.cumsum(run_starts(set_id)) - 1, rank == 0
    is_first_choice = ~(sets["is_reserve"] == 1).to_numpy() if sampling.reserves else np.True_
    pairs, scale = MemberSpells(spells, person), spells.scale
    tolerance = _SAME_TIME * scale.magnitude if scale.zero is not None and not scale.dated else 0.0
    same_time = abs(spells.stop[pairs.spell] - as_numbers(sets["set_time"])[pairs.member]) <= tolerance
    is_repeat = _is_repeat(set_id, person, is_case)
    as_case = pairs.where((is_case & ~is_repeat)[pairs.member] & spells.is_case[pairs.spell] & same_time)
    # The first case that remains gives the set its time and its matching values.
    case_spell = np.full(set_number[-1] + 1, -1)
    numbers, firsts = np.unique(set_number[as_case >= 0], return_index=True)
    case_spell[numbers] = as_case[as_case >= 0][firsts]
    case_spell = case_spell[set_number]
    time = spells.stop[case_spell]
    spell = pairs.at_risk(time)

    ends_in_outcome = spells.is_case[spell] & (spells.stop[spell] == time)
    reasons = {
        "not in the cohort": np.bincount(pairs.member, minlength=len(person)) == 0,
        "listed twice": is_repeat,
        "no longer a case at the set's time": is_case & (as_case < 0),
        "in a set that has lost its case": case_spell < 0,
        "not at risk at the set's time": spell < 0,
        "no longer matched": _unmatched(spells, spell, case_spell),
        "now a case at the set's time": ~is_case & ends_in_outcome & (sampling.ties != "separate"),
    }
    kept, dropped = _kept(reasons, is_case, sampling)
    controls, cases = (np.bincount(set_number, flags) for flags in (kept & ~is_case & is_first_choice, is_case))
    eligible = n_at_risk[run_starts(set_id)] - cases if sampling.controls == "all" else 0
    wanted = cases * sampling.controls if isinstance(sampling.controls, int) else eligible
    short_sets = int(np.count_nonzero((controls > 0) & (controls < wanted)))
    draw, share = _as_stored(sets, spell, time, sampling), shares_taken(set_id, rank, is_first_choice, n_at_risk)
    return replace(draw, short_sets=short_sets, share=share, dropped=dropped).take(np.flatnonzero(kept))


class StoredStrata:
    """Find the stored sets of a design that has one set for each stratum.

    `first` and `last` are each member's first and last spell in the current cohort.
    """

    def __init__(self, sets: pl.DataFrame, person: Integers, spells: Spells, sampling: Sampling) -> None:
        self._sets, self._sampling, self.people = sets, sampling, PersonFollowUp(spells)
        position = self.people.position_of(person)
        self.first, self.last, self._is_known = self.people.first[position], self.people.last[position], position >= 0
        self.is_case, self._has_outcome = sets["draw"].to_numpy() == 0, spells.is_case[self.last]

    def keep_eligible(self, spell: Integers, time: Floats, stratum: Integers) -> Draw:
        """Keep the members who are still eligible, given each one's current spell (or -1), time and stratum.

        A set keeps the stratum that most of its members have.
        """
        set_id, design = self._sets["set_id"].to_numpy(), DESIGNS[self._sampling.design]
        present = pl.DataFrame({"set": set_id, "stratum": stratum}).filter(self._is_known & (spell >= 0))
        modes = present.group_by("set").agg(pl.col("stratum").mode().min())
        set_stratum = np.full(int(set_id.max()) + 1, -1)
        set_stratum[modes["set"].to_numpy()] = modes["stratum"].to_numpy()
        reasons = {
            "not in the cohort": ~self._is_known,
            "no longer a case": self.is_case & ~self._has_outcome,
            "now a case": ~self.is_case & self._has_outcome & (not design.controls_can_be_cases),
            "not at risk at the set's time": spell < 0,
            "no longer matched": stratum != set_stratum[set_id],
        }
        kept, dropped = _kept(reasons, self.is_case, self._sampling)
        return replace(_as_stored(self._sets, spell, time, self._sampling), dropped=dropped).take(np.flatnonzero(kept))


class MemberSpells:
    """List every pair of a stored `member` and a `spell` of that member's person."""

    def __init__(self, spells: Spells, person: Integers) -> None:
        low, high = (np.searchsorted(spells.person, person, side) for side in ("left", "right"))
        self._spells, self._count = spells, len(person)
        self.member = np.repeat(np.arange(len(person)), high - low)
        self.spell = np.repeat(low, high - low) + index_in_run(high - low)

    def where(self, flags: Flags) -> Integers:
        """Return the spell of each member's flagged pair, or -1 for a member without one."""
        spell = np.full(self._count, -1)
        spell[self.member[flags]] = self.spell[flags]
        return spell

    def at_risk(self, times: Floats) -> Integers:
        """Return the spell in which each member is at risk at their time, or -1 if there is none."""
        time, start, stop = times[self.member], self._spells.start[self.spell], self._spells.stop[self.spell]
        return self.where(((start < time) | (self._spells.on_entry[self.spell] & (start == time))) & (time <= stop))


def _is_repeat(set_id: Integers, person: Integers, is_case: Flags) -> Flags:
    """Flag the members who are already in their set, or are already the case of another."""
    members = pl.DataFrame({"set": set_id, "person": person, "is_case": is_case})
    again_as_case = pl.col("is_case") & ~pl.struct("person", "is_case").is_first_distinct()
    return members.select(again_as_case | ~pl.struct("set", "person").is_first_distinct()).to_series().to_numpy()


def _as_stored(sets: pl.DataFrame, spell: Integers, time: Floats, sampling: Sampling) -> Draw:
    """Make a draw of all the stored members, with their current spells and times."""
    set_id, rank, n_at_risk = (sets[name].to_numpy() for name in ("set_id", "draw", "n_at_risk"))
    is_reserve = (sets["is_reserve"] == 1).to_numpy() if sampling.reserves else None
    weight = sets["weight"].to_numpy() if DESIGNS[sampling.design].has_weights else None
    return Draw(spell, set_id, rank, time, n_at_risk, is_reserve, short_sets=0, weight=weight)


def _kept(reasons: dict[str, Flags], is_case: Flags, sampling: Sampling) -> tuple[Flags, dict[str, dict[str, int]]]:
    """Flag the members to whom no reason for dropping applies, and count the others by the first reason that does.

    It is an error if no case remains or, in a case-cohort design, if no member of the subcohort remains.
    """
    kept, dropped = np.ones(len(is_case), np.bool_), {}
    for reason, applies in reasons.items():
        if (lost := kept & applies).any():
            dropped[reason] = {"cases": int((lost & is_case).sum()), "controls": int((lost & ~is_case).sum())}
        kept &= ~applies
    needed, what = (~is_case, "subcohort") if DESIGNS[sampling.design].has_subcohort else (is_case, "case")
    if not (kept & needed).any():
        path = sampling.sets.path if isinstance(sampling.sets, SetsFile) else sampling.sets
        raise InputError(
            f"sampling.sets: no set of {path} still has its {what} ({'; '.join(dropped)}). "
            "Check that the study has the same ids, outcome and times as the one that drew them.",
            key="sampling.sets",
        )
    return kept, dropped


def _unmatched(spells: Spells, spell: Integers, case_spell: Integers) -> Flags:
    """Flag the spells that no longer match their set's case, on stratum or on any caliper."""
    unmatched: Flags = spells.stratum[spell] != spells.stratum[case_spell]
    for caliper in spells.calipers:
        lower, upper = caliper.around(case_spell)
        unmatched |= (caliper.values[spell] < lower) | (caliper.values[spell] > upper)
    return unmatched
