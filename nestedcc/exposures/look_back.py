"""Warn about values that depend on unobserved time, or on the future (immortal time bias)."""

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

# For each look-back window or variable, the numbers of cases and of controls that a problem affects.
Affected: TypeAlias = dict[Any, dict[str, int]]


def count_short_windows(study: Study, baseline: Baseline, members: Spells, time: Floats) -> Affected:
    """For each look-back window, count the cases and controls for whom it starts before their records begin."""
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
    """Warn about the members that `count_short_windows` and `count_future_dates` counted.

    `draw` has the total numbers of cases and controls.
    """
    warn_with_totals = partial(warn, all_cases=draw["cases"], all_controls=draw["controls"])
    for key, (_, part, duration) in _look_backs(study).items():
        if any(short_windows.get(key, {}).values()):
            washout = f'"{duration}"' if isinstance(duration, str) else f"{duration:g}"
            hint = (
                f"That earlier time is not observed. Under [cohort], set washout = {washout} and, if the records "
                "begin before entry, also set observed_from."
            )
            warn_with_totals("short_look_back", hint, key, (), False, part=part, **short_windows[key])
    for (name, date), counts in future_dates.items():
        if any(counts.values()):
            hint = "That biases the estimates (immortal time bias). Define it under [exposures] instead."
            warn_with_totals("future_information", hint, f"dates.{date}", (), False, column=name, date=date, **counts)


def _look_backs(study: Study) -> dict[str, tuple[str, str, float | str]]:
    """Describe the look-back of each exposure and exclusion, by its study key.

    A look-back without a window is always incomplete. It deserves a warning only if the lag leaves no observed time at
    all, so the lag is used as its length.

    Returns:
        For each key: the time that it looks back from ("index" or "entry"), the setting that gives its length ("window"
            or "lag"), and that length.
    """
    exposures = {
        f"exposures.{name}": (keys.at, "lag" if keys.window is None else "window", keys.window or keys.lag)
        for name, keys in study.exposures.items()
    }
    exclusions = {f"exclude[{k}]": ("entry", "window", rule.window or 0) for k, rule in enumerate(study.exclude, 1)}
    return {**exposures, **exclusions}


def count_future_dates(
    extract: Extract, dates: Collection[str], variables: Variables, values: pl.DataFrame, members: Spells, time: Floats
) -> Affected:
    """Count the members whose value of a variable depends on a date after their index date.

    The columns of [dates] cover a person's whole future, so a variable may use them only if its value would be the same
    without that future. `values` has the members' exposures and any measurements. The result is keyed by the variable's
    name and the name of the date that it uses.
    """
    counts = {}
    for name in variables.in_sets:
        columns, inputs = variables.columns([name]), variables.inputs([name])
        others = [other for other in inputs if other not in columns and other not in variables.derived]
        if not (used := _dates_used_by(columns, extract, dates)) or not set(others) <= set(values.columns):
            continue
        steps = {step: variables.derived[step] for step in inputs if step in variables.derived}
        censored = _as_known_at(extract, columns, used, members.row, members.scale, time)
        frames = (censored, extract.frame.select(columns)[members.row])
        other_values = [values[other] for other in others]
        at_index, actual = (with_computed(frame.with_columns(other_values), steps)[name] for frame in frames)
        differs = actual.is_not_null() if is_all_missing(at_index) else actual.ne_missing(at_index)
        counts[name, used[0]] = _cases_and_controls(differs.to_numpy(), members.is_case)
    return counts


def warn_if_exclusions_use_future(extract: Extract, linked: Linked, baseline: Baseline, dated: bool) -> None:
    """Warn if a condition of [[exclude]] selects people by what happens after their entry."""
    people = linked.people
    entry = baseline.entry[people.person]
    for k, condition in extract.conditions.items():
        if used := _dates_used_by(condition.columns, extract, linked.first_dates):
            at_entry = _as_known_at(extract, condition.columns, used, people.row, Scale(dated, None), entry)
            excluded = np.asarray(extract.excluded[k - 1][1])[people.row]
            differs = (condition.holds(at_entry).to_numpy() != excluded) & ~np.isnan(entry)
            if number := int(np.count_nonzero(people.with_any(differs))):
                hint = "That biases the estimates. Exclude by table instead, which ends follow-up at a later record."
                warn("future_information.exclusion", hint, f"exclude[{k}].where", date=used[0], people=number)


def _dates_used_by(names: Sequence[str], extract: Extract, dates: Collection[str]) -> list[str]:
    """List the columns of [dates] that the named columns are computed from."""
    return [column for column in trace(names, extract.computed)[0] if column in dates]


def _as_known_at(
    extract: Extract, names: Sequence[str], dates: Sequence[str], rows: Integers, scale: Scale, time: Floats
) -> pl.DataFrame:
    """Compute the named columns for these rows as if every date after the row's `time` were missing."""
    inputs, steps = trace(names, extract.computed)
    stored = extract.given.select(inputs)[rows]
    known = [pl.when(pl.Series(scale.place(as_numbers(stored[date])) <= time)).then(date) for date in dates]
    return with_computed(stored.with_columns(known), steps)


def _cases_and_controls(flags: Flags, is_case: Flags) -> dict[str, int]:
    """Count the flagged cases and the flagged controls."""
    return {"cases": int((flags & is_case).sum()), "controls": int((flags & ~is_case).sum())}
