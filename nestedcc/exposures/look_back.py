"""Warnings about what the members' values rest on: time without records, and time that is still to come."""

from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from nestedcc.cohort.dated import Linked
from nestedcc.cohort.extract import Extract, trace, with_computed
from nestedcc.cohort.spells import Baseline, Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import counted
from nestedcc.exposures.variables import Variables
from nestedcc.reading.time_columns import as_numbers
from nestedcc.reading.values import is_all_empty
from nestedcc.study.durations import in_units
from nestedcc.study.schema import Study


def question_windows(
    study: Study, baseline: Baseline, members: Spells, time: Floats, is_case: Flags
) -> dict[str, dict[str, int]]:
    """For each window, the cases and controls for whom it opens before their records begin."""
    # A look-back over all time is always cut short. It is worth a warning only if the lag leaves nothing of it.
    reaches = {
        f"exposures.{name}": (
            exposure.at,
            "lag" if exposure.window is None else "window",
            exposure.window or exposure.lag,
        )
        for name, exposure in study.exposures.items()
    }
    reaches |= {f"exclude[{k}]": ("entry", "window", rule.window or 0) for k, rule in enumerate(study.exclude, 1)}
    calendar, found = Scale(members.scale.dated, None), {}
    for key, (at, part, duration) in reaches.items():
        if not (length := in_units(duration, dated=calendar.dated, key=f"{key}.{part}")):
            continue
        if at == "index":
            short = time < members.scale.place_after(baseline.observed[members.row], length)
        else:
            short = baseline.entry[members.person] < calendar.place_after(
                baseline.observed_at_entry[members.person], length
            )
        found[key] = {"cases": int((short & is_case).sum()), "controls": int((short & ~is_case).sum())}
        if short.any():
            warn(
                f"{key}: the {part} reaches back before the person's records begin for {_among(short, is_case)}. "
                f"What happened then is unseen. Set washout = {_written(duration)} under [cohort] and, if the records "
                "begin before entry, observed_from."
            )
    return found


def question_future_dates(
    extract: Extract,
    dates: Collection[str],
    variables: Variables,
    values: pl.DataFrame,
    members: Spells,
    time: Floats,
    is_case: Flags,
) -> None:
    """[dates] know a person's whole future. A value may use them only if it would be the same without that.

    `values` has the members' exposures and any measurements.
    """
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
        if (differs := (now.is_not_null() if is_all_empty(then) else now.ne_missing(then)).to_numpy()).any():
            warn(
                f"{name!r} depends on dates.{used[0]}, and so on what happens after the index date, for "
                f"{_among(differs, is_case)}. That biases the estimates. Define it under [exposures] instead."
            )


def question_future_exclusions(extract: Extract, linked: Linked, baseline: Baseline, dated: bool) -> None:
    """Nor may the conditions of [[exclude]] choose people by what happens after their entry."""
    people = linked.people
    entry = baseline.entry[people.person]
    for k, condition in extract.conditions.items():
        if used := _dates_behind(condition.columns, extract, linked.first_dates):
            then = condition.holds(_as_known(extract, condition.columns, used, people.row, Scale(dated, None), entry))
            differs = (then.to_numpy() != np.asarray(extract.excluded[k - 1][1])[people.row]) & ~np.isnan(entry)
            if number := int(np.count_nonzero(people.with_any(differs))):
                warn(
                    f"exclude[{k}].where depends on dates.{used[0]}, and so on what happens after entry, for "
                    f"{counted(number, 'person', 'people')}. That biases the estimates. Exclude by table instead, "
                    "which ends follow-up at a later record."
                )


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


def _among(flags: Flags, is_case: Flags) -> str:
    return " and ".join(
        f"{np.count_nonzero(flags & group):,} of {counted(int(np.count_nonzero(group)), noun)}"
        for noun, group in (("case", is_case), ("control", ~is_case))
    )


def _written(duration: float | str) -> str:
    return f'"{duration}"' if isinstance(duration, str) else f"{duration:g}"
