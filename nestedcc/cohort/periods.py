"""Each row's entry and exit as the table gives them, before the study's own limits."""

from collections.abc import Collection
from functools import reduce

import numpy as np

from nestedcc.cohort.people import People
from nestedcc.cohort.spells import Baseline
from nestedcc.cohort.times import Scale, TimeColumns, as_time
from nestedcc.core.arrays import Flags, Floats, run_starts
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.study.durations import in_units
from nestedcc.study.schema import FollowUp


class Periods:
    """Calendar times, in the order of `people`. An entry is NaN if any of its columns is empty.

    `from_records` names the columns that come from [dates].
    """

    def __init__(self, times: TimeColumns, people: People, follow_up: FollowUp, from_records: Collection[str]) -> None:
        self._times, self._people, self._follow_up = times, people, follow_up
        self.calendar = Scale(times.dated, None)
        # The study's start, the latest of several entries or a first record may well follow an exit: that is no
        # time at risk, and no fault in the row.
        entries = len(follow_up.entry) or int(not times.dated)
        given = not any(name in from_records for name in (*follow_up.entry, *follow_up.exit))
        self._must_run_forward = given and entries == len(follow_up.exit) == 1
        self._entries = [self.column(name) for name in follow_up.entry] or [self._default_entry()]
        self.entry: Floats = reduce(np.maximum, self._entries)
        exits = [times[name] for name in follow_up.exit] or [np.full(len(people.row), np.nan)]
        self.exit: Floats = people.arrange(reduce(np.fmin, exits))
        observed = follow_up.observed_from
        self.observed_from = self.column(observed) if observed is not None and observed in times else self._entries[0]

    def column(self, name: str) -> Floats:
        return self._people.arrange(self._times[name])

    def lacks_entry(self) -> Flags:
        return np.asarray(np.isnan(self.entry) | (np.isnan(self.observed_from) & (self._follow_up.washout is not None)))

    def scale(self, kept: Flags) -> Scale:
        """The time scale. Its zero is NaN for a person none of whose rows gives one."""
        people, follow_up = self._people, self._follow_up
        if follow_up.time_scale == "calendar":
            return self.calendar
        name = follow_up.birth if follow_up.time_scale == "age" else follow_up.origin
        given = self.entry if name is None else self.column(name)
        zero = people.earliest(given, kept)
        if name is not None:
            if (differs := kept & (given > zero)).any():
                raise InputError(
                    f"{name!r} differs between the spells of {people.name(int(differs.argmax()))}, who could then "
                    "be at risk twice at one time. Give each person one value in it."
                )
            if follow_up.time_scale == "age" and (unborn := kept & np.isfinite(zero) & (self.exit < zero)).any():
                people.warn_about("exit_before_birth", unborn, f"Check the century of {name!r}.")
        known = np.isfinite(zero)
        magnitude = 0.0
        if not self._times.dated and known.any():
            # The median, so that one person's placeholder does not coarsen everyone's times.
            magnitude = float(np.median(np.abs(zero[known & run_starts(people.person)])))
        return Scale(self._times.dated, np.where(known, zero, np.nan), magnitude)

    def first_outcome(self, recorded: Floats, has_outcome: Flags, kept: Flags) -> Floats:
        """For each row, when its person first had the outcome; infinity if never.

        An outcome in a row that is left out has happened all the same. But an event is dated by its row's
        exit, which is not to be trusted if the row runs backward, or if a row that stays covers that time.
        """
        people = self._people
        if self._follow_up.event is None or not people.have_spells:
            return people.earliest(recorded, has_outcome)
        left_out = people.earliest(recorded, has_outcome & ~kept & ~self._backward(self.entry, self.exit))
        covered = people.with_any(kept & (self.entry < left_out) & ~(self.exit < left_out))[people.person]
        return np.minimum(people.earliest(recorded, has_outcome & kept), np.where(covered, np.inf, left_out))

    def as_given(self, scale: Scale) -> tuple[Floats, Floats]:
        """Each row's entry and exit on the scale."""
        return scale.place(self.entry), scale.place(np.where(np.isnan(self.exit), np.inf, self.exit))

    def within_study(self, scale: Scale, entry: Floats, exit: Floats, kept: Flags) -> tuple[Floats, Floats]:
        """The same, after washout and within the study period."""
        follow_up, start, stop = self._follow_up, entry, exit
        if follow_up.washout is not None:
            washout = in_units(follow_up.washout, dated=scale.dated, key="washout")
            start = np.maximum(start, scale.place(self.observed_since(scale, entry, exit, kept) + washout))
        if follow_up.start is not None:
            start = np.maximum(start, scale.place(np.full(len(start), as_time(follow_up.start))))
        if follow_up.end is not None:
            stop = np.minimum(stop, scale.place(np.full(len(stop), as_time(follow_up.end))))
        return start, stop

    def baseline(self, kept: Flags) -> Baseline:
        """A person enters with their first row that has any time at risk or, without one, with their first."""
        people, given = self._people, self.as_given(self.calendar)
        start, stop = self.within_study(self.calendar, *given, kept)
        observed = self.observed_since(self.calendar, *given, kept)
        at_risk = kept & ((start <= stop) if self._follow_up.at_risk_on_entry else (start < stop))
        counts = np.where(people.with_any(at_risk)[people.person], at_risk, kept)
        entry = people.earliest(start, counts)
        at_entry = people.earliest(observed, counts & (start == entry))
        first = run_starts(people.person)
        entry, at_entry = (np.where(np.isinf(times), np.nan, times)[first] for times in (entry, at_entry))
        return Baseline(entry, at_entry, people.restore(observed))

    def check_direction(self, entry: Floats, exit: Floats, kept: Flags) -> None:
        """`entry` and `exit` are on the scale, where times that are one time are equal."""
        if (backward := kept & self._backward(entry, exit)).any():
            first = int(backward.argmax())
            condition = f"{self._follow_up.exit[0]} < {next(iter(self._follow_up.entry), 0)}"
            mend = f'Correct the times, or leave such rows out with an [[exclude]]: where = "{condition}".'
            if self._follow_up.entry and not (kept & (entry < exit)).any():
                mend = f"It is after entry in none, so the two may be swapped. {mend}"
            raise InputError(f"Exit is before entry in {self._people.some(backward)}, {self._show(first)}. {mend}")

    def check_spells(self, entry: Floats, exit: Floats, kept: Flags) -> None:
        earlier, later = self._people.successions(entry, exit, kept & (entry <= exit))
        clash = entry[later] < exit[earlier]
        if self._follow_up.at_risk_on_entry:
            # Two spells of no length at one time are both at risk, and nothing says which is in force.
            clash |= entry[earlier] == exit[later]
        if clash.any():
            first = int(clash.argmax())
            people = len(np.unique(self._people.person[later[clash]]))
            joined = f", and {self._people.repeated_by} has several" if self._people.repeated_by else ""
            raise InputError(
                f"Two spells of {self._people.name(int(later[first]))} overlap: {self._show(int(earlier[first]))}, "
                f"and {self._show(int(later[first]))} (overlaps in all: {counted(people, 'person', 'people')}). "
                f"Rows with the same id are spells of one person{joined}. Remove duplicate rows, or end each spell "
                "no later than the next begins."
            )
        matters = self._follow_up.washout is not None or not self._follow_up.at_risk_on_entry
        if self._times.dated and matters and (next_day := later[entry[later] == exit[earlier] + 1]).size:
            hint = (
                "That is a gap, after which any washout starts again. If the spells are meant to follow without a gap, "
                "subtract a day from entry under [columns]."
            )
            warn("one_day_gap", hint, spells=len(next_day), examples=[self._people.name(int(next_day[0]))])

    def observed_since(self, scale: Scale, entry: Floats, exit: Floats, kept: Flags) -> Floats:
        """For each row, the calendar time since which its person's records run without a gap."""
        # A spell that ends before a late entry has no time at risk, but its records count.
        earlier, later = self._people.successions(np.minimum(entry, exit), exit, kept)
        # Only a column that changes between two spells can tell when the later began: a date such as the
        # 40th birthday is the person's, and opens no gap. A changed observed_from has the last word.
        began = np.full(len(later), -np.inf)
        for column in self._entries:
            began = np.where(column[later] != column[earlier], np.maximum(began, column[later]), began)
        observed = self.observed_from
        clock = observed.copy()
        clock[later] = np.where(observed[later] != observed[earlier], observed[later], began)
        abuts = scale.place(clock)[later] <= exit[earlier]
        clock = np.maximum(clock, observed)

        # A chain of abutting spells keeps the clock of its first.
        earlier, later = earlier[abuts], later[abuts]
        opens_chain = earlier != np.append(-1, later[:-1])
        clock[later] = clock[earlier[opens_chain]][np.cumsum(opens_chain) - 1]
        return np.asarray(clock)

    def _backward(self, entry: Floats, exit: Floats) -> Flags:
        return (exit < entry) & self._must_run_forward

    def _default_entry(self) -> Floats:
        if not self._times.dated:
            return np.zeros(len(self._people.row))
        if self._follow_up.start is None:
            raise InputError("With dates, follow-up has no natural beginning. Give an entry column, or start.")
        return np.full(len(self._people.row), as_time(self._follow_up.start))

    def _show(self, index: int) -> str:
        return f"from {self._times.show(self.entry[index])} to {self._times.show(self.exit[index])}"
