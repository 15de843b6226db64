"""A cohort's events and person-time by age band, calendar period and group, as R's pyears gives them."""

import math
from collections.abc import Sequence
from datetime import date
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from nestedcc.cohort.frames import cohort_of, open_frame
from nestedcc.cohort.spells import Spells
from nestedcc.core.arguments import fraction, positive
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, counted
from nestedcc.reading.uses import Use
from nestedcc.reading.values import check_plain, warn_if_values_are_similar
from nestedcc.study.durations import DAYS_IN_A_YEAR
from nestedcc.study.keys import Keys
from nestedcc.study.sampling_keys import Matching
from nestedcc.study.schema import FollowUp
from nestedcc.study.values import Names
from nestedcc.tables.bands import Bands
from nestedcc.tables.lexis import tabulate
from nestedcc.tables.reference_rates import ReferenceRates, warn_if_bands_are_missing
from nestedcc.tables.results import rates_with_limits

_MOST_CELLS = 20_000_000
_OWN_COLUMNS = ("events", "person_time", "rate", "lower", "upper", "expected")


class _Groups(Keys):
    by: Names = ()


def person_time(
    frame: Any,
    *,
    exit: str | Sequence[str],
    entry: str | Sequence[str] | None = None,
    event: str | None = None,
    event_date: str | None = None,
    birth: str | None = None,
    age: Sequence[float] | None = None,
    period: Sequence[float | date] | None = None,
    by: str | Sequence[str] | None = None,
    rates: Any = None,
    per: float = 1,
    id: str | None = None,
    start: float | date | None = None,
    end: float | date | None = None,
    at_risk_on_entry: bool = False,
    level: float = 0.95,
) -> pl.DataFrame:
    """A row for every combination of the columns `by`, the `age` bands and the `period`s, the empty ones included.

    `age` and `period` are rising breaks, in years if the times are dates. `rates` is a frame or a path of reference
    rates, which give a column of expected events. All rates are for `per` units of time.
    """
    per, tail, by = positive("per", per), (1 - fraction("level", level, 0.95)) / 2, _Groups.checked(by=by).by
    breaks = {name: own for name, own in (("age", age), ("period", period)) if own is not None}
    for name in set(by) & {*breaks, *_OWN_COLUMNS}:
        raise InputError(f"by names {name!r}, and so does a column of the result. Rename it in the frame.")
    reference = None if rates is None else ReferenceRates(rates, _OWN_COLUMNS, per)
    needs_age = age is not None or (reference is not None and "age" in reference.scales)
    if needs_age and birth is None:
        raise InputError(
            "Age bands need birth, the column with the time of birth. For times that are ages, it is all 0."
        )
    follow_up = FollowUp.from_arguments(locals(), time_scale="age" if needs_age else "calendar")
    table = open_frame(frame, follow_up, Matching(), [*by, *(reference.others if reference else ())])
    keys = [name for name in reference.others if name in table.names] if reference else []
    wanted = dict.fromkeys(keys, "rates") | dict.fromkeys(by, "by")
    cohort = cohort_of(table, follow_up, Matching(), wanted, dict.fromkeys(wanted, Use.CODE), needs_cases=False)
    spells = cohort.spells
    if open_ended := int(np.count_nonzero(np.isinf(spells.stop))):
        raise InputError(f"Follow-up is open-ended in {counted(open_ended, 'row')}. Give its last day as end.")

    shown = {name: Bands.of(name, own, spells.scale.dated) for name, own in breaks.items()}
    rated = reference.bands(spells.scale.dated) if reference else {}
    values = [cohort.frame[name].gather(spells.row) for name in wanted]
    groups, cells = _cells(spells, values, [*shown.values(), *rated.values()])
    # Under names of our own, which none of the user's columns can take.
    places = {f"by {k}": groups[name].gather(cells["group"]) for k, name in enumerate(by)}
    cells = cells.with_columns(**places, **{f"{name} band": own.band_of(cells[name]) for name, own in shown.items()})
    cells = _within(cells, shown)
    sums = ["events", "person_time"]
    if reference is not None:
        sums.append("expected")
        cells = cells.with_columns(expected=reference.expected(cells, [groups[name] for name in keys], rated))
    for name, own in rated.items():
        zero = spells.scale.zero if name == "period" and spells.scale.zero is not None else 0
        limits = shown[name].breaks[[0, -1]] if name in shown else (-np.inf, np.inf)
        least, greatest = np.clip([(spells.start + zero).min(), (spells.stop + zero).max()], *limits)
        warn_if_bands_are_missing(own, least, greatest, DAYS_IN_A_YEAR if spells.scale.dated else 1)

    margins = [groups[name].unique().sort(nulls_last=True).alias(f"by {k}") for k, name in enumerate(by)]
    margins += [pl.Series(f"{name} band", np.arange(len(own.breaks) - 1)) for name, own in shown.items()]
    totals = _filled(cells, margins, sums)
    labels = [totals[f"by {k}"].alias(name) for k, name in enumerate(by)]
    labels += [own.labels.gather(totals[f"{name} band"]) for name, own in shown.items()]
    events, time = totals["events"].cast(pl.Int64), totals["person_time"]
    found = zip(
        ("rate", "lower", "upper"), rates_with_limits(events.to_numpy(), time.to_numpy() / per, tail), strict=True
    )
    return pl.DataFrame(
        [*labels, events, time, *(pl.Series(*own, nan_to_null=True) for own in found), *totals.select(sums[2:])]
    )


def _cells(spells: Spells, values: list[pl.Series], bands: list[Bands]) -> tuple[dict[str, pl.Series], pl.DataFrame]:
    """Each group's values; and the cells that all these bands make, if not empty, each with its lower edges."""
    group, first = np.zeros(len(spells.row), np.int64), np.zeros(1, np.int64)
    for column in values:
        check_plain(column, "A group")
        warn_if_values_are_similar(column.unique().drop_nulls().sort(), "groups")
        codes = column.rank("dense").fill_null(0).to_numpy().astype(np.int64)
        group = pl.Series(group * (codes.max() + 1) + codes).rank("dense").to_numpy().astype(np.int64) - 1
        first = np.zeros(group.max() + 1, np.int64)
        first[group] = np.arange(len(group))
    ages, periods = (
        np.unique([edge for own in bands if own.name == name for edge in own.breaks if math.isfinite(edge)])
        for name in ("age", "period")
    )
    _check_size(len(first) * (len(ages) + 1) * (len(periods) + 1))
    scale = spells.scale
    birth = np.zeros(len(group)) if scale.zero is None else scale.zero
    entry_day = (spells.on_entry & scale.dated).astype(np.float64)
    follow_up = (spells.start, spells.stop, birth, spells.is_case, entry_day)
    events, time = tabulate(*follow_up, group, len(first), ages, periods, scale.magnitude)
    at = np.nonzero(events + time)
    cells = {
        "group": at[0],
        "age": np.append(-np.inf, ages)[at[1]],
        "period": np.append(-np.inf, periods)[at[2]],
        "events": events[at],
        "person_time": time[at] / (DAYS_IN_A_YEAR if scale.dated else 1),
    }
    return {column.name: column.gather(first) for column in values}, pl.DataFrame(cells)


def _within(cells: pl.DataFrame, shown: dict[str, Bands]) -> pl.DataFrame:
    for name, own in shown.items():
        is_inside = cells[f"{name} band"].is_between(0, len(own.breaks) - 2)
        if len(lost := cells.filter(~is_inside)):
            hint = "For an open band, end the breaks with inf."
            warn("outside_breaks", hint, name=name, events=int(lost["events"].sum()), time=lost["person_time"].sum())
        cells = cells.filter(is_inside)
    return cells


def _filled(cells: pl.DataFrame, margins: list[pl.Series], sums: list[str]) -> pl.DataFrame:
    """With every combination, the rows of two groups line up as strata."""
    if not margins:
        return cells.select(pl.col(sums).sum())
    _check_size(math.prod(map(len, margins)))
    frames = [margin.to_frame() for margin in margins]
    grid = reduce(lambda left, right: left.join(right, how="cross", maintain_order="left_right"), frames)
    totals = cells.group_by(grid.columns).agg(pl.col(sums).sum())
    filled = grid.join(totals, grid.columns, how="left", nulls_equal=True, maintain_order="left")
    return filled.with_columns(pl.col(sums).fill_null(0))


def _check_size(cells: int) -> None:
    if cells > _MOST_CELLS:
        raise InputError(
            f"The table would have {cells:,} cells, and the limit is {_MOST_CELLS:,}. Take fewer groups or bands."
        )
