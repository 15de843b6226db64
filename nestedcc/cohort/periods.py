"""Compute each row's entry and exit, check them, and apply the washout and the study period."""

from collections.abc import Collection
from functools import reduce

import numpy as np

from nestedcc.cohort.overlaps import earliest_in, merged_spell_of
from nestedcc.cohort.people import People
from nestedcc.cohort.spells import Baseline
from nestedcc.cohort.times import Scale, TimeColumns, as_time
from nestedcc.core.arrays import Flags, Floats, run_starts
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.durations import in_units


class Periods:
    """Each row's entry and exit in calendar time, in the order of `people`.

    An entry is the latest of its columns, and is NaN if any of them is missing. An exit is the earliest of its columns.
    `from_records` names the columns that come from [dates].
    """

    def __init__(self, times: TimeColumns, people: People, follow_up: FollowUp, from_records: Collection[str]) -> None:
        self._times, self._people, self._follow_up = times, people, follow_up
        self.calendar, self._merges = Scale(times.dated, None), follow_up.overlaps == "merge" and people.have_spells
        # The study's start, the latest of several entries or a first record can legitimately be after an exit.
        # Such a row has no time at risk, but it is not an error.
        entries = len(follow_up.entry) or int(not times.dated)
        are_stored = not any(name in from_records for name in (*follow_up.entry, *follow_up.exit))
        self._must_run_forward = are_stored and entries == len(follow_up.exit) == 1
        self._entries = [self.column(name) for name in follow_up.entry] or [self._default_entry()]
        self.entry: Floats = reduce(np.maximum, self._entries)
        exits = [times[name] for name in follow_up.exit] or [np.full(len(people.row), np.nan)]
        self.exit: Floats = people.arrange(reduce(np.fmin, exits))
        observed = follow_up.observed_from
        self.observed_from = self.column(observed) if observed is not None and observed in times else self._entries[0]

    def column(self, name: str) -> Floats:
        """Return a time column in the order of `people`."""
        return self._people.arrange(self._times[name])

    def lacks_entry(self) -> Flags:
        """Flag the rows that lack an entry, or that lack the start of observation when a washout needs it."""
        return np.asarray(np.isnan(self.entry) | (np.isnan(self.observed_from) & (self._follow_up.washout is not None)))

    def scale(self, kept: Flags) -> Scale:
        """Build the study's time scale. Its zero is NaN for a person who has no birth or origin in any kept row."""
        people, follow_up = self._people, self._follow_up
        if follow_up.time_scale == "calendar":
            return self.calendar
        name = follow_up.birth if follow_up.time_scale == "age" else follow_up.origin
        row_zero = self.entry if name is None else self.column(name)
        zero = people.earliest(row_zero, kept)
        if name is not None:
            if (differs := kept & (row_zero > zero)).any():
                raise InputError(
                    f"{name!r} differs between the spells of {people.name(int(differs.argmax()))}, who could then "
                    "be at risk twice at one time. Give each person one value in it."
                )
            if follow_up.time_scale == "age" and (unborn := kept & np.isfinite(zero) & (self.exit < zero)).any():
                people.warn_about("exit_before_birth", unborn, f"Check the century of {name!r}.")
        known = np.isfinite(zero)
        magnitude = 0.0
        if not self._times.dated and known.any():
            # The median is used so that one person's placeholder value does not reduce everyone's precision.
            magnitude = float(np.median(np.abs(zero[known & run_starts(people.person)])))
        return Scale(self._times.dated, np.where(known, zero, np.nan), magnitude)

    def first_outcome(self, recorded: Floats, has_outcome: Flags, kept: Flags) -> Floats:
        """For each row, return the time of its person's first outcome, or infinity if there is none.

        An outcome counts even if its row is left out, because it still happened. But an event is dated by its row's
        exit, and that exit is not trusted if it is before the row's entry, or if a kept row covers that time.
        """
        people = self._people
        if self._follow_up.event is None or not people.have_spells:
            return people.earliest(recorded, has_outcome)
        left_out = people.earliest(recorded, has_outcome & ~kept & ~self._backward(self.entry, self.exit))
        covered = people.with_any(kept & (self.entry < left_out) & ~(self.exit < left_out))[people.person]
        return np.minimum(people.earliest(recorded, has_outcome & kept), np.where(covered, np.inf, left_out))

    def on_scale(self, scale: Scale) -> tuple[Floats, Floats]:
        """Return each row's entry and exit on the time scale. A missing exit becomes infinity."""
        return scale.place(self.entry), scale.place(np.where(np.isnan(self.exit), np.inf, self.exit))

    def within_study(self, scale: Scale, entry: Floats, exit: Floats, kept: Flags) -> tuple[Floats, Floats]:
        """Restrict each row's entry and exit, on the time scale, to after the washout and within the study period."""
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
        """Compute the baseline: when each person enters follow-up, and since when they have been observed.

        A person enters with their first row that has any time at risk or, if they have no such row, with their first
        row.
        """
        people, times_by_row = self._people, self.on_scale(self.calendar)
        start, stop = self.within_study(self.calendar, *times_by_row, kept)
        observed = self.observed_since(self.calendar, *times_by_row, kept)
        at_risk = kept & ((start <= stop) if self._follow_up.at_risk_on_entry else (start < stop))
        candidates = np.where(people.with_any(at_risk)[people.person], at_risk, kept)
        entry = people.earliest(start, candidates)
        enters, exact, keys = candidates & (start == entry), entry, self._follow_up
        if not self.calendar.dated:
            washout = None if keys.washout is None else in_units(keys.washout, dated=False, key="washout")
            exact = self.entry if washout is None else np.maximum(self.entry, observed + washout)
            exact = people.earliest(exact if keys.start is None else np.maximum(exact, as_time(keys.start)), enters)
        first, by_row = run_starts(people.person), (entry, exact, people.earliest(observed, enters))
        entry, exact, at_entry = (np.where(np.isinf(times), np.nan, times)[first] for times in by_row)
        return Baseline(entry, exact, at_entry, people.restore(observed))

    def check_direction(self, entry: Floats, exit: Floats, kept: Flags) -> None:
        """Raise an InputError if a row's exit is before its entry.

        `entry` and `exit` must be on the time scale, where times that differ only by rounding error are equal.
        """
        if (backward := kept & self._backward(entry, exit)).any():
            first = int(backward.argmax())
            condition = f"{self._follow_up.exit[0]} < {next(iter(self._follow_up.entry), 0)}"
            hint = f'Correct the times, or leave such rows out with an [[exclude]]: where = "{condition}".'
            if self._follow_up.entry and not (kept & (entry < exit)).any():
                hint = f"No row has its exit after its entry, so the two columns may be swapped. {hint}"
            rows = self._people.describe_rows(backward)
            raise InputError(f"Exit is before entry in {rows}, {self._show(first)}. {hint}")

    def check_spells(self, entry: Floats, exit: Floats, kept: Flags) -> None:
        """Raise an InputError if two spells of a person overlap, and warn about gaps of exactly one day."""
        earlier, later = self._people.consecutive_pairs(entry, exit, kept & (entry <= exit))
        overlaps = entry[later] < exit[earlier]
        if self._follow_up.at_risk_on_entry:
            # Two zero-length spells at the same time are both at risk, and no rule says which of them applies.
            overlaps |= entry[earlier] == exit[later]
        if overlaps.any() and not self._merges:
            first = int(overlaps.argmax())
            people = len(np.unique(self._people.person[later[overlaps]]))
            joined = f", and {self._people.repeated_by} has several" if self._people.repeated_by else ""
            raise InputError(
                f"Two spells of {self._people.name(int(later[first]))} overlap: {self._show(int(earlier[first]))}, "
                f"and {self._show(int(later[first]))} (overlaps in all: {counted(people, 'person', 'people')}). "
                f"Rows with the same id are spells of one person{joined}. Remove duplicate rows, or end each spell "
                'no later than the next begins. To merge them instead, add overlaps = "merge" to [cohort].'
            )
        gap_matters = self._follow_up.washout is not None or not self._follow_up.at_risk_on_entry
        ended = self._people.latest_so_far(exit, earlier) if self._merges else exit[earlier]
        if self._times.dated and gap_matters and (next_day := later[entry[later] == ended + 1]).size:
            hint = (
                "That is a gap, after which any washout starts again. If the spells are meant to follow without a gap, "
                "subtract a day from entry under [columns]."
            )
            warn("one_day_gap", hint, spells=len(next_day), examples=[self._people.name(int(next_day[0]))])

    def observed_since(self, scale: Scale, entry: Floats, exit: Floats, kept: Flags) -> Floats:
        """For each row, return the calendar time since which its person has been observed without a gap."""
        entries, observed = self._entries, self.observed_from
        if self._merges:
            spell = merged_spell_of(self._people, list(map(scale.place, entries)), exit, kept)
            *entries, observed = (earliest_in(spell, column) for column in (*entries, observed))
            entry, exit = scale.place(reduce(np.maximum, entries)), -earliest_in(spell, -exit)
        # A spell that ends before a delayed entry has no time at risk, but it still counts as observed time.
        earlier, later = self._people.consecutive_pairs(np.minimum(entry, exit), exit, kept)
        # Only a column that changes between two spells shows when the later one began. A date such as the 40th
        # birthday belongs to the person, and creates no gap. If observed_from changes, it takes precedence.
        began = np.full(len(later), -np.inf)
        for column in entries:
            began = np.where(column[later] != column[earlier], np.maximum(began, column[later]), began)
        since = observed.copy()
        since[later] = np.where(observed[later] != observed[earlier], observed[later], began)
        no_gap = scale.place(since)[later] <= exit[earlier]
        since = np.maximum(since, observed)

        # In a chain of spells without gaps, all are observed since the same time as the first.
        earlier, later = earlier[no_gap], later[no_gap]
        starts_chain = earlier != np.append(-1, later[:-1])
        since[later] = since[earlier[starts_chain]][np.cumsum(starts_chain) - 1]
        return np.asarray(since)

    def warn_if_times_of_day_matter(self, recorded: Floats, kept: Flags) -> None:
        """Warn about rows that have no time at risk only because they end on the day of entry."""
        follow_up = self._follow_up
        if follow_up.at_risk_on_entry or not self._times.has_timestamps:
            return
        same_day = kept & (np.fmin(self.exit, recorded) == self.entry)
        names = filter(None, (*follow_up.entry, *follow_up.exit, follow_up.event_date))
        if same_day.any() and any(map(self._times.has_times_of_day, names)):
            hint = (
                "They have no time at risk. To keep them, add at_risk_on_entry = true. To use the times of day, "
                'convert each time to hours under [columns], as in entry = "epoch(entry) / 3600".'
            )
            self._people.warn_about("time_of_day_dropped.same_day", same_day, hint)

    def _backward(self, entry: Floats, exit: Floats) -> Flags:
        """Flag the rows whose exit is before their entry, in a study where that is an error."""
        return (exit < entry) & self._must_run_forward

    def _default_entry(self) -> Floats:
        """Return the entry times of a study without an entry column: 0 for numbers, and `start` for dates."""
        if not self._times.dated:
            return np.zeros(len(self._people.row))
        if self._follow_up.start is None:
            raise InputError("With dates, follow-up has no default beginning. Give an entry column, or set start.")
        return np.full(len(self._people.row), as_time(self._follow_up.start))

    def _show(self, index: int) -> str:
        """Describe a row's entry and exit for a message."""
        return f"from {self._times.show(self.entry[index])} to {self._times.show(self.exit[index])}"
