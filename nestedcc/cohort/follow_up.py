"""Decide who is at risk and when. docs/time.md states the rules that it applies."""

from functools import partial

import numpy as np

from nestedcc.cohort.attrition import Attrition, Rule, require_cases
from nestedcc.cohort.dated import Linked
from nestedcc.cohort.exclusions import apply_exclusions, find_baseline
from nestedcc.cohort.extract import Extract
from nestedcc.cohort.matching import Caliper, matching_strata, read_calipers
from nestedcc.cohort.outcomes import after_entry
from nestedcc.cohort.overlaps import covered_until
from nestedcc.cohort.people import People
from nestedcc.cohort.periods import Periods
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.cohort.times import Scale, TimeColumns
from nestedcc.core.arrays import Flags, Floats, take
from nestedcc.core.errors import InputError, collect_errors
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.sampling_keys import Matching


def build_cohort(
    extract: Extract, follow_up: FollowUp, matching: Matching, linked: Linked | None = None, needs_cases: bool = True
) -> Cohort:
    """Build the spells at risk, by applying the eligibility rules in the order of the attrition table.

    Args:
        extract: The cohort's columns and conditions.
        follow_up: The study keys that define follow-up.
        matching: The matching on the cohort's columns.
        linked: What the linked tables add, if the study has any.
        needs_cases: Whether a cohort that has rows but no cases is an error.
    """
    frame, linked = extract.frame, linked or Linked(People(extract.frame, follow_up.id))
    people = linked.people
    periods = Periods(TimeColumns(frame, follow_up, linked.needs_baseline), people, follow_up, linked.first_dates)
    stratum = people.arrange(matching_strata(frame, matching.match))
    calipers = read_calipers(frame, matching)

    baseline, outcomes = find_baseline(extract, people, periods) if linked.needs_baseline else None, linked.outcomes
    if extract.event is None:
        recorded = periods.column(follow_up.event_date or "")
        if baseline and outcomes and outcomes.after_entry:
            outcomes = after_entry(outcomes, baseline.entry, periods.calendar, follow_up.at_risk_on_entry)
            recorded = outcomes.first_dates(people.count)[people.person]
        has_outcome = np.isfinite(recorded)
    else:
        recorded = periods.exit
        has_outcome = people.arrange(extract.event.fill_null(False).to_numpy())
    attrition = Attrition(people, has_outcome)
    censorings = apply_exclusions(attrition, extract, linked, baseline, periods.calendar)

    scale = _remove_undated_rows(attrition, periods, follow_up)
    entry, exit = periods.on_scale(scale)
    with collect_errors() as check:
        check(partial(periods.check_direction, entry, exit, attrition.kept))
        check(partial(periods.check_spells, entry, exit, attrition.kept))
        start, stop = periods.within_study(scale, entry, exit, attrition.kept)
        is_covered = None
        if follow_up.overlaps == "merge" and people.have_spells:
            until = covered_until(people, extract, entry, exit, attrition.kept)
            start, is_covered = np.maximum(start, until), exit <= until
        row_exit = people.restore(exit) if extract.other_events else None
        del entry, exit
        outcome = scale.place(periods.first_outcome(recorded, has_outcome, attrition.kept))

        if extract.event is not None and extract.event.has_nulls():
            attrition.remove(Rule.NO_EVENT, people.arrange(extract.event.is_null().to_numpy()))
        if matching.match or calipers:
            unmatchable = stratum < 0
            for caliper in calipers:
                unmatchable |= people.arrange(np.isnan(caliper.values))
            attrition.remove(Rule.NO_MATCHING_VALUE, unmatchable)
        _check_open_ends(periods, people, follow_up, attrition.kept & np.isinf(outcome), has_outcome)

    if is_covered is not None:
        attrition.remove(Rule.COVERED, is_covered)
    periods.warn_if_times_of_day_matter(recorded, attrition.kept)
    on_entry = _at_risk_on_entry(people, start, stop, attrition.kept, follow_up)
    attrition.remove(Rule.NO_TIME_AT_RISK, ~_has_begun(stop, start, on_entry))
    reached = _has_begun(outcome, start, on_entry)
    if follow_up.event_date is not None or people.have_spells:
        attrition.remove(Rule.PREVALENT, ~people.with_any(attrition.kept & reached)[people.person])
    is_case = attrition.kept & reached & (outcome <= stop) & np.isfinite(outcome)
    if people.have_spells:
        attrition.remove(Rule.AFTER_OUTCOME, ~reached)
    if follow_up.event_date is not None or follow_up.end is not None or people.have_spells:
        attrition.remove(Rule.OUTCOME_OUTSIDE, ~reached, still_cases=is_case)
    stop = np.minimum(stop, outcome)
    for reason, times in censorings:
        ends = scale.place(times[people.person])
        censored = int(np.count_nonzero(people.with_any(attrition.kept & (ends < stop))))
        stop, is_case = np.minimum(stop, ends), is_case & (stop <= ends)
        rows = ~_has_begun(stop, start, on_entry)
        attrition.remove(Rule.CENSORED, rows, is_case, reason=f"{Rule.CENSORED}: {reason}", censored=censored)
    if not linked.is_shard and (needs_cases or not attrition.kept.any()):
        require_cases(attrition.steps)

    kept = slice(None) if attrition.kept.all() else np.flatnonzero(attrition.kept)
    row = people.row[kept]
    spells = Spells(
        row=row,
        person=people.person[kept],
        start=start[kept],
        stop=stop[kept],
        on_entry=on_entry[kept],
        is_case=is_case[kept],
        stratum=stratum[kept],
        calipers=[Caliper(take(caliper.values, row), caliper.width) for caliper in calipers],
        scale=scale.of(kept),
    )
    return Cohort(frame, people.ids, spells, attrition.steps, baseline, exit=row_exit, outcomes=outcomes)


def _remove_undated_rows(attrition: Attrition, periods: Periods, follow_up: FollowUp) -> Scale:
    """Remove the rows that lack the entry, birth or origin that the time scale needs, and return that scale."""
    if (missing := attrition.kept & periods.lacks_entry()).any():
        attrition.remove(Rule.NO_ENTRY, missing)
    scale = periods.scale(attrition.kept)
    if scale.zero is not None and (missing := attrition.kept & np.isnan(scale.zero)).any():
        attrition.remove(Rule.NO_BIRTH if follow_up.time_scale == "age" else Rule.NO_ORIGIN, missing)
    return scale


def _check_open_ends(periods: Periods, people: People, follow_up: FollowUp, rows: Flags, has_outcome: Flags) -> None:
    """Check for missing and open-ended exits among `rows`, which are those whose follow-up no outcome ends."""
    undated = rows & has_outcome & ~np.isfinite(periods.exit)
    if follow_up.end is None and (missing := rows & np.isnan(periods.exit)).any():
        raise InputError(
            f"The exit is missing in {people.describe_rows(missing)}, and nothing else ends that follow-up. "
            "Give the last day of the study as end, or fill in the exits."
        )
    if undated.any():
        if follow_up.end is None:
            cause = f"An event has an open-ended exit, and therefore no time, in {people.describe_rows(undated)}."
            raise InputError(f"{cause} Correct the exit or the event.")
        people.warn_about("undated_event", undated, "These people are followed to the end of the study as non-cases.")


def _at_risk_on_entry(people: People, start: Floats, stop: Floats, kept: Flags, follow_up: FollowUp) -> Flags:
    """Flag the spells that are at risk at their start time itself."""
    on_entry = np.full(len(start), follow_up.at_risk_on_entry)
    if follow_up.at_risk_on_entry:
        # When one spell starts exactly where another stops, that time belongs to the earlier spell.
        earlier, later = people.consecutive_pairs(start, stop, kept & (start <= stop))
        on_entry[later[start[later] == stop[earlier]]] = False
    return on_entry


def _has_begun(time: Floats, start: Floats, on_entry: Flags) -> Flags:
    """Return whether a spell that begins at `start` has begun by `time`."""
    return np.where(on_entry, start <= time, start < time)
