"""Warnings about what the members' values rest on: time without records, and time that is still to come."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Linked
from nestedcc.cohort.extract import Extract, trace, with_computed
from nestedcc.cohort.spells import Baseline, Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.exposures.variables import Variables
from nestedcc.reading.time_columns import as_numbers
from nestedcc.reading.values import is_all_missing
from nestedcc.study.durations import in_units
from nestedcc.study.schema import Study

# The numbers of cases and of controls that something affects, for each of several things.
Affected: TypeAlias = dict[Any, dict[str, int]]


def count_short_windows(study: Study, baseline: Baseline, members: Spells, time: Floats) -> Affected:
    """For each look-back window, count the cases and controls for whom it opens before their records begin."""
    calendar, counts = Scale(members.scale.dated, None), {}
    for key, (at, part, duration) in _look_backs(study).items():
        if not (length := in_units(duration, dated=calendar.dated, key=f"{key}.{part}")):
            continue
        if at == "index":
            short = time < members.scale.place_after(baseline.observed[members.row], length)
        else:
            since = baseline.observed_at_entry[members.person]
            short = baseline.entry[members.person] < calendar.place_after(since, length)
        counts[key] = _cases_and_controls(short, members.is_case)
    return counts


def warn_about_look_back(
    study: Study, short_windows: Affected, future_dates: Affected, draw: Mapping[str, int]
) -> None:
    """Warn of the members counted by `count_short_windows` and `count_future_dates`. `draw` has the totals."""
    warn_of_totals = partial(warn, all_cases=draw["cases"], all_controls=draw["controls"])
    for key, (_, part, duration) in _look_backs(study).items():
        if any(short_windows.get(key, {}).values()):
            washout = f'"{duration}"' if isinstance(duration, str) else f"{duration:g}"
            hint = (
                f"What happened then is not observed. Set washout = {washout} under [cohort] and, if the records "
                "begin before entry, observed_from."
            )
            warn_of_totals("short_look_back", hint, key, (), False, part=part, **short_windows[key])
    for (name, date), counts in future_dates.items():
        if any(counts.values()):
            hint = "That biases the estimates (immortal time bias). Define it under [exposures] instead."
            warn_of_totals("future_information", hint, f"dates.{date}", (), False, column=name, date=date, **counts)


def _look_backs(study: Study) -> dict[str, tuple[str, str, float | str]]:
    """For each key that looks back: from when, by which of its keys, and how far."""
    # A look-back over all time is always cut short. It is worth a warning only if the lag leaves nothing of it.
    exposures = {
        f"exposures.{name}": (keys.at, "lag" if keys.window is None else "window", keys.window or keys.lag)
        for name, keys in study.exposures.items()
    }
    exclusions = {f"exclude[{k}]": ("entry", "window", rule.window or 0) for k, rule in enumerate(study.exclude, 1)}
    return {**exposures, **exclusions}


def count_future_dates(
    extract: Extract, dates: Collection[str], variables: Variables, values: pl.DataFrame, members: Spells, time: Floats
) -> Affected:
    """For each value and the date behind it, count the members whose value depends on a date after the index date.

    [dates] cover a person's whole future, so a value may use them only if it would be the same without that future.
    `values` has the members' exposures and any measurements.
    """
    counts = {}
    for name in variables.in_sets:
        columns, inputs = variables.columns([name]), variables.inputs([name])
        others = [other for other in inputs if other not in columns and other not in variables.derived]
        if not (used := _dates_behind(columns, extract, dates)) or not set(others) <= set(values.columns):
            continue
        steps = {step: variables.derived[step] for step in inputs if step in variables.derived}
        frames = (
            _as_known(extract, columns, used, members.row, members.scale, time),
            extract.frame.select(columns)[members.row],
        )
        then, now = (
            with_computed(frame.with_columns(values[other] for other in others), steps)[name] for frame in frames
        )
        differs = now.is_not_null() if is_all_missing(then) else now.ne_missing(then)
        counts[name, used[0]] = _cases_and_controls(differs.to_numpy(), members.is_case)
    return counts


def warn_if_exclusions_use_future(extract: Extract, linked: Linked, baseline: Baseline, dated: bool) -> None:
    """Nor may the conditions of [[exclude]] choose people by what happens after their entry."""
    people = linked.people
    entry = baseline.entry[people.person]
    for k, condition in extract.conditions.items():
        if used := _dates_behind(condition.columns, extract, linked.first_dates):
            then = condition.holds(_as_known(extract, condition.columns, used, people.row, Scale(dated, None), entry))
            differs = (then.to_numpy() != np.asarray(extract.excluded[k - 1][1])[people.row]) & ~np.isnan(entry)
            if number := int(np.count_nonzero(people.with_any(differs))):
                hint = "That biases the estimates. Exclude by table instead, which ends follow-up at a later record."
                warn("future_information.exclusion", hint, f"exclude[{k}].where", date=used[0], people=number)


def _dates_behind(names: Sequence[str], extract: Extract, dates: Collection[str]) -> list[str]:
    return [column for column in trace(names, extract.computed)[0] if column in dates]


def _as_known(
    extract: Extract, names: Sequence[str], dates: Sequence[str], rows: Integers, scale: Scale, time: Floats
) -> pl.DataFrame:
    """These columns in these rows, had each row's dates after its time been empty."""
    inputs, steps = trace(names, extract.computed)
    given = extract.given.select(inputs)[rows]
    known = [pl.when(pl.Series(scale.place(as_numbers(given[date])) <= time)).then(date) for date in dates]
    return with_computed(given.with_columns(known), steps)


def _cases_and_controls(flags: Flags, is_case: Flags) -> dict[str, int]:
    return {"cases": int((flags & is_case).sum()), "controls": int((flags & ~is_case).sum())}
