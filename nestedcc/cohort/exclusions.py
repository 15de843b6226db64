"""[[exclude]]: by a condition on the cohort's rows, or by dated records around each person's entry."""

import numpy as np

from nestedcc.cohort.attrition import Attrition, Rule
from nestedcc.cohort.dated import Linked, Records
from nestedcc.cohort.extract import Extract
from nestedcc.cohort.periods import Periods
from nestedcc.cohort.spells import Baseline
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Flags, Floats
from nestedcc.study.durations import in_units
from nestedcc.study.records import Exclusion


def apply_exclusions(
    attrition: Attrition, extract: Extract, linked: Linked, periods: Periods
) -> tuple[Baseline | None, list[tuple[str, Floats]]]:
    """Remove the excluded. Give the baseline and, for each rule that ends follow-up, its time for each person."""
    people = linked.people
    conditions = {k: people.arrange(rows) for k, (_, rows) in enumerate(extract.excluded, 1) if rows is not None}
    baseline = None
    if linked.looks_back:
        # Entry is the same for every rule, whatever their order. One whom the conditions remove has an entry
        # too, so that the first rule that applies gets the count.
        stays = ~np.logical_or.reduce([periods.lacks_entry(), *conditions.values()])
        baseline = periods.baseline(stays | ~(people.with_any(stays)[people.person] | periods.lacks_entry()))
    censorings = []
    for k, (rule, _) in enumerate(extract.excluded, 1):
        if k in conditions:
            attrition.remove(Rule.EXCLUDED, conditions[k], reason=rule.reason)
        elif baseline is not None:
            excluded, later = _around_entry(
                rule, f"exclude[{k}]", linked.excluding[k], baseline.entry, periods.calendar
            )
            attrition.remove(Rule.EXCLUDED, excluded[people.person], reason=rule.reason)
            if rule.later == "censor":
                censorings.append((rule.reason, later))
    return baseline, censorings


def _around_entry(
    rule: Exclusion, key: str, records: Records, entries: Floats, calendar: Scale
) -> tuple[Flags, Floats]:
    """For each person: whether a record excludes them, and the time of their first after entry."""
    records.check_units(calendar.dated)
    given = records.time.astype(np.float64)
    time, entry = calendar.place(given), entries[records.person]
    counts = time <= entry if rule.on_entry else time < entry
    if rule.window is not None:
        counts &= entry <= calendar.place_after(given, in_units(rule.window, dated=calendar.dated, key=f"{key}.window"))
    excluded = np.zeros(len(entries), np.bool_)
    excluded[records.person[counts]] = True
    return excluded, records.take(np.flatnonzero(time > entry)).earliest(len(entries))
