"""Warnings about what the members' values rest on: time without records, and time that is still to come."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from nestedcc.arrays import Flags, Floats
from nestedcc.cohort.extract import Extract, trace, with_computed
from nestedcc.cohort.spells import Baseline, Spells
from nestedcc.cohort.times import Scale, as_numbers
from nestedcc.errors import counted
from nestedcc.notices import warn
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
            short = time < members.scale.place(baseline.observed[members.row] + length)
        else:
            short = baseline.entry[members.person] < calendar.place(baseline.observed_at_entry[members.person] + length)
        found[key] = {"cases": int((short & is_case).sum()), "controls": int((short & ~is_case).sum())}
        if short.any():
            warn(
                f"{key}: the {part} reaches back before the person's records begin for {_among(short, is_case)}. "
                f"What happened then is unseen. Set washout = {_written(duration)} under [cohort] and, if the records "
                "begin before entry, observed_from."
            )
    return found


def question_future_dates(
    extract: Extract, dates: Sequence[str], names: Sequence[str], members: Spells, time: Floats, is_case: Flags
) -> None:
    """[dates] know a person's whole future. A column may use them only if it would be the same without that."""
    for name in names:
        inputs, steps = trace([name], extract.computed)
        if not (used := [column for column in inputs if column in dates]):
            continue
        given = extract.given.select(inputs)[members.row]
        known = [pl.when(pl.Series(members.scale.place(as_numbers(given[date])) <= time)).then(date) for date in used]
        then, now = with_computed(given.with_columns(known), steps)[name], extract.frame[name][members.row]
        differs = (now.is_not_null() if then.null_count() == len(then) else now.ne_missing(then)).to_numpy()
        if differs.any():
            warn(
                f"{name!r} depends on dates.{used[0]}, and so on what happens after the index date, for "
                f"{_among(differs, is_case)}. That biases the estimates. Define it under [exposures] instead."
            )


def _among(flags: Flags, is_case: Flags) -> str:
    return " and ".join(
        f"{np.count_nonzero(flags & group):,} of {counted(int(np.count_nonzero(group)), noun)}"
        for noun, group in (("case", is_case), ("control", ~is_case))
    )


def _written(duration: float | str) -> str:
    return f'"{duration}"' if isinstance(duration, str) else f"{duration:g}"
