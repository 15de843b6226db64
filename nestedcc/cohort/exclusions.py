"""Apply the [[exclude]] rules, which use a condition on the cohort's rows or dated records."""

import numpy as np

from nestedcc.cohort.attrition import Attrition, Rule
from nestedcc.cohort.dated import Linked, Records
from nestedcc.cohort.extract import Extract
from nestedcc.cohort.people import People
from nestedcc.cohort.periods import Periods
from nestedcc.cohort.spells import Baseline
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Flags, Floats
from nestedcc.study.durations import in_units
from nestedcc.study.records import Exclusion


def find_baseline(extract: Extract, people: People, periods: Periods) -> Baseline:
    """Find when each person's follow-up starts, leaving out the rows that the conditions of [[exclude]] remove.

    A person whom the conditions remove also gets an entry time, so that they are counted under the first rule that
    applies to them.
    """
    conditions = [people.arrange(rows) for _, rows in extract.excluded if rows is not None]
    stays = ~np.logical_or.reduce([periods.lacks_entry(), *conditions])
    return periods.baseline(stays | ~(people.with_any(stays)[people.person] | periods.lacks_entry()))


def apply_exclusions(
    attrition: Attrition, extract: Extract, linked: Linked, baseline: Baseline | None, calendar: Scale
) -> list[tuple[str, Floats]]:
    """Remove the rows that the [[exclude]] rules exclude. All rules use the same entry time, whatever their order.

    Returns:
        For each rule that censors follow-up, its reason and each person's censoring time.
    """
    people = linked.people
    censorings = []
    for k, (rule, rows) in enumerate(extract.excluded, 1):
        if rows is not None:
            attrition.remove(Rule.EXCLUDED, people.arrange(rows), reason=rule.reason)
        elif baseline is not None:
            records, key = linked.excluding[k], f"exclude[{k}]"
            excluded, later = _apply_rule(rule, key, records, baseline.entry, calendar)
            attrition.remove(Rule.EXCLUDED, excluded[people.person], reason=rule.reason)
            if rule.later == "censor":
                censorings.append((rule.reason, later))
    return censorings


def _apply_rule(rule: Exclusion, key: str, records: Records, entries: Floats, calendar: Scale) -> tuple[Flags, Floats]:
    """Return whether a record excludes each person, and the time of each person's first record after entry."""
    records.check_units(calendar.dated)
    recorded = records.time.astype(np.float64)
    time, entry = calendar.place(recorded), entries[records.person]
    excludes = time <= entry if rule.on_entry else time < entry
    if rule.window is not None:
        window = in_units(rule.window, dated=calendar.dated, key=f"{key}.window")
        excludes &= entry <= calendar.place_after(recorded, window)
    excluded = np.zeros(len(entries), np.bool_)
    excluded[records.person[excludes]] = True
    return excluded, records.take(np.flatnonzero(time > entry)).earliest(len(entries))
