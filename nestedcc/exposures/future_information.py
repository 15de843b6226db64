"""Warn about variables and exclusions that depend on a person's future, which causes immortal time bias.

Each is computed a second time, as if nothing had happened yet after the index date or, for an exclusion, after entry.
It depends on the future if that changes it.
"""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Linked
from nestedcc.cohort.extract import Extract, with_computed
from nestedcc.cohort.later_values import LaterColumns, LaterValues
from nestedcc.cohort.periods import Periods
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.cohort.times import TimeColumns
from nestedcc.core.arrays import Floats
from nestedcc.core.diagnostics import collect_warnings, warn
from nestedcc.core.errors import InputError
from nestedcc.exposures.covariates import Covariates
from nestedcc.exposures.look_back import Affected, cases_and_controls
from nestedcc.exposures.variables import Variables
from nestedcc.reading.values import is_all_missing, sql_name
from nestedcc.study.built_in_names import ELIGIBLE, is_internal
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.schema import Study

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression

_MIN_CASES, _ALMOST_ALL = 10, 0.95


class _Dependence(NamedTuple):
    """A variable, the stored column through which it depends on the future, and that column's kind."""

    variable: str
    column: str
    ends_follow_up: bool
    is_converted: bool
    is_ever_missing: bool


def find_later_values(
    extract: Extract, follow_up: FollowUp, variables: Variables, linked: Linked, dated: bool
) -> dict[str, LaterValues]:
    """Find the stored columns with values from after entry, among those that the study's variables use.

    Warn about any exclusion that depends on such a column.
    """
    columns, derived = LaterColumns(extract, follow_up, dated), variables.derived.values()
    if extract.conditions:
        in_conditions = [name for condition in extract.conditions.values() for name in condition.columns]
        later = columns.find(in_conditions, derived, linked.first_dates)
        if later or any(_excludes_only_cases(extract, follow_up, k) for k in extract.conditions):
            _warn_about_exclusions(extract, follow_up, linked, columns, later)
    return columns.find(variables.columns([*variables.in_sets, *variables.derived]), derived, linked.first_dates)


def count_future_values(
    study: Study,
    extract: Extract,
    cohort: Cohort,
    variables: Variables,
    values: pl.DataFrame,
    members: Spells,
    time: Floats,
    checked: Sequence[str] | None = None,
) -> Affected:
    """Count the members whose value of each variable in the sets, or in `checked`, depends on what follows `time`.

    `values` has the members' exposures and any measurements.
    """
    counts, columns = {}, LaterColumns(extract, study.cohort, members.scale.dated)
    unknown = {
        name: (marks, later.pending)
        for name, later in cohort.later_values.items()
        if (marks := members.scale.place(later.time[members.row]) > time).any()
    }
    checked = checked or [name for name in variables.in_sets if name not in variables.descriptive]
    for name in checked if unknown else ():
        names, inputs = variables.columns([name]), variables.inputs([name])
        others = [other for other in inputs if other not in names and other not in variables.derived]
        used = {column: unknown[column] for column in columns.inputs(names) if column in unknown}
        if not used or not set(others) <= set(values.columns):
            continue
        steps = {step: variables.derived[step] for step in inputs if step in variables.derived}
        try:
            frames = (columns.as_known(names, members.row, hidden) for hidden in (used, {}))
            frames = (frame.with_columns(values[other] for other in others) for frame in frames)
            at_index, actual = (with_computed(frame, steps)[name] for frame in frames)
            differs = (actual.is_not_null() if is_all_missing(at_index) else actual.ne_missing(at_index)).to_numpy()
        except InputError:
            # The SQL does not accept the replaced values, so assume that every future value matters.
            differs = np.logical_or.reduce([marks for marks, _ in used.values()])
        column = min(used, key=lambda column: cohort.later_values[column].ends_follow_up)
        later = cohort.later_values[column]
        key = _Dependence(name, column, later.ends_follow_up, later.is_converted, later.pending.has_nulls())
        counts[key] = cases_and_controls(differs, members.is_case)
    return counts


def warn_if_eligibility_looks_ahead(study: Study, extract: Extract, cohort: Cohort, covariates: Covariates) -> None:
    """Warn if `sampling.eligible` depends on the future at the start of any spell, or just before its end.

    The members alone would not show it, because those whom the condition wrongly leaves out are in no set.
    """
    variables, spells = covariates.variables, cohort.spells
    if not cohort.later_values or not (used := variables.columns([ELIGIBLE])):
        return
    names = [name for name in variables.inputs([ELIGIBLE]) if name not in used and name not in variables.derived]
    affected: dict[str, int] = {}
    stop = np.where(np.isfinite(spells.stop), spells.stop, spells.start)
    near_end = np.maximum(spells.start, stop - 1) if spells.scale.dated else stop - (stop - spells.start) / 100
    for time in (spells.start, near_end):
        values = covariates.at(spells, time, names)
        for dependence, counts in count_future_values(
            study, extract, cohort, variables, values, spells, time, [ELIGIBLE]
        ).items():
            affected[dependence.column] = max(affected.get(dependence.column, 0), sum(counts.values()))
    for column, rows in affected.items():
        if rows:
            hint = f"Use only what is known at the index date, as in {sql_name(column)} < index_date."
            warn("future_information.eligible", hint, "sampling.eligible", date=column, spells=rows)


def warn_if_record_looks_ahead(
    extract: Extract, follow_up: FollowUp, linked: Linked, key: str, condition: "Expression", dated: bool, time: Floats
) -> None:
    """Warn if the `where` of an exposure from a date column depends on what follows that date, which is `time`."""
    columns, rows = LaterColumns(extract, follow_up, dated), np.arange(len(time))
    later = columns.find(condition.columns, [condition], linked.first_dates)
    unknown = {name: (marks, one.pending) for name, one in later.items() if (marks := one.time > time).any()}
    with suppress(InputError):
        known = condition.holds(columns.as_known(condition.columns, rows, unknown)) if unknown else None
        if known is not None and (count := int((known != condition.holds(extract.frame)).sum())):
            hint = "Give the later event an exposure of its own, and combine the two under [derived]."
            warn("future_information.record", hint, f"{key}.where", date=next(iter(unknown)), records=count)


def warn_if_dates_look_ahead(study: Study, used: Collection[str]) -> None:
    """Warn about each of [dates] that is dated before its confirmation, if it is among the `used` stored columns."""
    for name, keys in study.dates.items():
        if name in used and keys.confirm and keys.confirm.dated == "first":
            hint = 'Remove dated = "first", so that the date is that of the confirmation.'
            warn("future_information.confirmation", hint, f"dates.{name}")


def warn_about_future_values(study: Study, affected: Affected, draw: Mapping[str, int]) -> None:
    """Warn about the members that `count_future_values` counted, and show how to define each variable correctly.

    `draw` has the numbers of cases and controls.
    """
    for (name, column, ends_follow_up, is_converted, is_ever_missing), counts in affected.items():
        if not any(counts.values()):
            continue
        label = re.sub(r"\W", "_", column, flags=re.ASCII)
        if column in study.dates:
            fix = f"Change the heading [dates.{column}] to [exposures.had_{label}], and use had_{label} instead."
        elif ends_follow_up:
            fix = "How and when follow-up ends is not known at the index date. Do not adjust for it or match on it."
        else:
            fix = f"Use a time-dependent exposure instead: add [exposures.had_{label}] with date = {_toml(column)}"
            fix += " and a where that selects only those who had the event" * (not is_ever_missing)
            fix += f", and use had_{label}."
            fix += " In date, convert the column to the units of entry and exit." * is_converted
        heading = "dates" if column in study.dates else "derived" if name in study.derived else "columns"
        key = f"{heading}.{column if heading == 'dates' else name}"
        key = key if heading != "columns" or name in study.columns else "cohort"
        if is_internal(name):
            key = name = name.strip("`")
        counts = counts | {"all_cases": draw["cases"], "all_controls": draw["controls"]}
        warn("future_information", fix, key, (), False, column=name, date=column, **counts)


def _warn_about_exclusions(
    extract: Extract, follow_up: FollowUp, linked: Linked, columns: LaterColumns, later: Mapping[str, LaterValues]
) -> None:
    """Warn about each condition of [[exclude]] that selects people by what happens after they are first at risk."""
    people = linked.people
    with collect_warnings(log=False):
        periods = Periods(
            TimeColumns(extract.frame, follow_up, linked.needs_baseline), people, follow_up, linked.first_dates
        )
    calendar, remaining = periods.calendar, ~periods.lacks_entry()
    start, stop = periods.within_study(calendar, *periods.on_scale(calendar), remaining)
    remaining &= start < stop
    for k, condition in extract.conditions.items():
        excluded = people.arrange(np.asarray(extract.excluded[k - 1][1]))
        if used := [name for name in columns.inputs(condition.columns) if name in later]:
            marks = {name: calendar.place(people.arrange(later[name].time)) > start for name in used}
            has_future = remaining & np.logical_or.reduce(list(marks.values()))
            differs, late = has_future, has_future & excluded
            with suppress(InputError):
                unknown = {name: (marks[name], later[name].pending) for name in used}
                known = columns.as_known(condition.columns, people.row, unknown)
                differs = remaining & (condition.holds(known).to_numpy() != excluded)
            # A rule that excludes the latest times would exclude everyone whose time has not come. Count those it does.
            differs = late if differs.any() and late.any() and not (differs & excluded).any() else differs
            if number := int(np.count_nonzero(people.with_any(differs))):
                hint = (
                    "Exclude only by what is known at entry. To leave out the first part of follow-up, set washout "
                    "under [cohort]. To end follow-up at a later event, list its time in exit, or give the [[exclude]] "
                    "a table of records."
                )
                warn("future_information.exclusion", hint, f"exclude[{k}].where", date=used[0], people=number)
        elif _excludes_only_cases(extract, follow_up, k):
            is_incident = True if follow_up.event_date is None else periods.column(follow_up.event_date) > start
            if (cases := int(np.count_nonzero(remaining & excluded & is_incident))) >= _MIN_CASES:
                hint = "If it describes the outcome, put the condition in the definition of the event instead."
                warn("case_only_value.exclusion", hint, f"exclude[{k}].where", people=cases)
        remaining &= ~excluded


def _excludes_only_cases(extract: Extract, follow_up: FollowUp, k: int) -> bool:
    """Return whether almost all the rows that exclusion k removes have the outcome, although most rows do not."""
    excluded, event = np.asarray(extract.excluded[k - 1][1]), extract.event
    has_outcome = extract.frame[follow_up.event_date or ""].is_not_null() if event is None else event.fill_null(False)
    is_common = 2 * has_outcome.sum() > len(excluded)
    return not is_common and bool(
        excluded.sum() >= _MIN_CASES and has_outcome.to_numpy()[excluded].mean() >= _ALMOST_ALL
    )


def _toml(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
