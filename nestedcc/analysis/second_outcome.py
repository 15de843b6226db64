"""Find the cases of a second outcome, which a model names with `event`."""

from dataclasses import replace

import numpy as np
import polars as pl

from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.core.arrays import Flags
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.study.model_keys import outcome_label
from nestedcc.study.schema import Study

_MAX_IDS_SHOWN = 5


def for_other_event(cohort: Cohort, event: pl.Series) -> Spells:
    """Return the cohort's spells, in which the cases are now those followed until an exit that `event` marks."""
    assert cohort.exit is not None
    spells = cohort.spells
    if n_missing := int(np.count_nonzero(event.is_null().to_numpy()[spells.row])):
        warn("missing_event", rows=n_missing)
    is_case = event.fill_null(False).to_numpy()[spells.row] & (spells.stop == cohort.exit[spells.row])
    is_case &= np.isfinite(spells.stop)
    if not is_case.any():
        raise InputError("No one has this model's event during follow-up. Check event, and the rules of time.")
    first = np.full(int(spells.person[-1]) + 1, np.inf)
    np.minimum.at(first, spells.person[is_case], spells.stop[is_case])
    # As with the study's own outcome, a person's first event ends their follow-up.
    return replace(spells, is_case=is_case).take(np.flatnonzero(spells.stop <= first[spells.person]))


def check_measured(measured: pl.DataFrame, has_row: Flags, spells: Spells, outside: Flags, ids: pl.Series) -> None:
    """Raise an InputError unless measurements were requested for all the cases of a second outcome.

    Those cases all have weight 1, so all of them are needed, and not only those who are in the sets. `measured`,
    `has_row` and `outside` have an entry for each spell, and `outside` marks the people who are in no set.
    """
    is_missing = measured[:, 1:].select(pl.any_horizontal(pl.all().is_null())).to_series().to_numpy()
    others = spells.is_case & outside
    # A few assays may fail. If most values are missing, the file simply lists the whole cohort, measured or not.
    absent = others & (is_missing if 2 * np.count_nonzero(others & is_missing) > np.count_nonzero(others) else ~has_row)
    if absent.any():
        people = ids.gather(spells.row[absent])
        raise InputError(
            f"event needs measurements for all of its cases, but they are missing for {len(people):,} of "
            f"{np.count_nonzero(spells.is_case):,}, such as {', '.join(map(str, people.head(_MAX_IDS_SHOWN)))}. "
            "Have them measured: with this model in the study, nestedcc sample puts them on the pull list."
        )


def count_later_events(study: Study, cohort: Cohort, event: pl.Series, counted: Spells) -> int:
    """Count the people whose second outcome comes after the study's outcome has ended their follow-up, and warn.

    `counted` is the result of `for_other_event`.
    """
    assert cohort.exit is not None
    spells, rows = cohort.spells, np.flatnonzero(event.fill_null(False).to_numpy() & np.isfinite(cohort.exit))
    events = pl.DataFrame({"id": cohort.ids.gather(rows), "time": cohort.exit[rows]})
    cases = pl.DataFrame({"id": cohort.ids.gather(spells.row[spells.is_case]), "stop": spells.stop[spells.is_case]})
    first = events.group_by("id").min().join(cases, "id")
    if later := int((first["time"] > first["stop"]).sum()):
        hint = "To count them all, run a study in which this event is the outcome."
        outcome, total = outcome_label(study.model_dump(exclude_none=True)), later + int(counted.is_case.sum())
        warn("events_not_counted", hint, later=later, events=total, outcome=outcome)
    both = int(counted.is_case[np.isin(counted.row, spells.row[spells.is_case])].sum())
    # A subtype of the outcome, or a wider outcome, is in order. An event that only overlaps it is likely to be later.
    if study.cohort.event and 0 < both < min(spells.is_case.sum(), counted.is_case.sum()):
        hint = "If it means that the event happened at any time, make it true only if the event ended follow-up."
        warn("events_not_counted.same_exit", hint, both=both, events=int(counted.is_case.sum()))
    return later
