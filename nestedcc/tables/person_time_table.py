"""Tabulate a cohort's events and person-time by age band, period and group, as R's pyears does."""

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
from nestedcc.reading.values import check_scalar, warn_if_values_are_similar
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.durations import DAYS_IN_A_YEAR
from nestedcc.study.keys import Keys, from_arguments
from nestedcc.study.sampling_keys import Matching
from nestedcc.study.values import Names
from nestedcc.tables.bands import Bands
from nestedcc.tables.lexis import tabulate
from nestedcc.tables.reference_rates import ReferenceRates, warn_if_bands_are_missing
from nestedcc.tables.results import rates_with_limits

_MAX_CELLS = 20_000_000
_RESULT_COLUMNS = ("events", "person_time", "rate", "lower", "upper", "expected")


class _Groups(Keys):
    """_Groups checks the argument `by` in the same way as a list of names in a study file."""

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
    """Tabulate events, person-time and rates by group, age band and calendar period.

    With dates, ages and person-time are in years of 365.25 days. With numeric times, everything is in their units. A
    band excludes its lower limit and includes its upper limit. Time and events outside the breaks are left out, and a
    warning counts them. docs/time.md gives the rules of follow-up.

    Args:
        frame: The cohort, as a data frame or the path of a file.
        exit: The column with the end of follow-up. With several columns, the earliest time applies.
        entry: The column with the start of follow-up. With several columns, the latest time applies.
        event: The column that says whether follow-up ended in the event.
        event_date: The column with the time of the event, as an alternative to `event`.
        birth: The column with the time of birth. Age bands need it.
        age: The increasing breaks of age, in years if the times are dates. The last may be `math.inf`.
        period: The increasing breaks of calendar time. If the times are dates, each is a date, or a year for its 1
            January.
        by: The columns to group by. A missing value forms a group of its own.
        rates: Reference rates, as a data frame or a path, from which the expected events are computed. It has a column
            `rate`, and may have the lower limits `age` and `period`, and columns of the cohort such as sex.
        per: The amount of person-time to which all rates refer, such as 100_000. It also applies to `rates`.
        id: The column with the person's id, for a cohort with several spells per person.
        start: The start of the study period.
        end: The end of the study period.
        at_risk_on_entry: Whether a person is already at risk at the time of entry.
        level: The confidence level.

    Returns:
        A polars frame with a row for every combination of group, age band and period, including those with no
        person-time. `age` and `period` hold each band's lower limit. The other columns are `events`, `person_time`,
        `rate`, its exact confidence limits `lower` and `upper`, and `expected` if `rates` is given.

    Example:
        One person is followed from age 45 to an event at 55, and another from age 48 to 53. That gives 5 + 2 years
        before the age of 50, and 5 + 3 years after it.

        >>> import nestedcc as ncc
        >>> import polars as pl
        >>> people = pl.DataFrame({"born": [1950, 1952], "entry": [1995, 2000], "exit": [2005, 2005], "died": [1, 0]})
        >>> table = ncc.tables.person_time(
        ...     people, entry="entry", exit="exit", event="died", birth="born", age=[40, 50, 60]
        ... )
        >>> table.select("age", "events", "person_time", "rate").rows()
        [(40, 0, 7.0, 0.0), (50, 1, 8.0, 0.125)]
    """
    per, tail, by = positive("per", per), (1 - fraction("level", level, 0.95)) / 2, _Groups.checked(by=by).by
    breaks = {name: edges for name, edges in (("age", age), ("period", period)) if edges is not None}
    for name in set(by) & {*breaks, *_RESULT_COLUMNS}:
        raise InputError(f"by names {name!r}, but the result already has such a column. Rename it in the frame.")
    reference = None if rates is None else ReferenceRates(rates, _RESULT_COLUMNS, per)
    needs_age = age is not None or (reference is not None and "age" in reference.scales)
    if needs_age and birth is None:
        raise InputError("Age bands need birth, the column with the time of birth. If times are ages, fill it with 0.")
    follow_up = from_arguments(FollowUp, locals(), time_scale="age" if needs_age else "calendar")
    table = open_frame(frame, follow_up, Matching(), [*by, *(reference.other_columns if reference else ())])
    keys = [name for name in reference.other_columns if name in table.names] if reference else []
    wanted = dict.fromkeys(keys, "rates") | dict.fromkeys(by, "by")
    cohort = cohort_of(table, follow_up, Matching(), wanted, dict.fromkeys(wanted, Use.CODE), needs_cases=False)
    spells = cohort.spells
    if open_ended := int(np.count_nonzero(np.isinf(spells.stop))):
        raise InputError(f"Follow-up is open-ended in {counted(open_ended, 'row')}. Give its last day as end.")

    shown = {name: Bands.of(name, edges, spells.scale.dated) for name, edges in breaks.items()}
    rate_bands = reference.bands(spells.scale.dated) if reference else {}
    values = [cohort.frame[name].gather(spells.row) for name in wanted]
    groups, cells = _cells(spells, values, [*shown.values(), *rate_bands.values()])
    # The grouping columns get internal names, so that the user's names cannot clash with the other columns.
    cell_keys = {f"by {k}": groups[name].gather(cells["group"]) for k, name in enumerate(by)}
    cell_keys |= {f"{name} band": bands.band_of(cells[name]) for name, bands in shown.items()}
    cells = _drop_outside_breaks(cells.with_columns(**cell_keys), shown)
    sums = ["events", "person_time"]
    if reference is not None:
        sums.append("expected")
        cells = cells.with_columns(expected=reference.expected(cells, [groups[name] for name in keys], rate_bands))
    for name, bands in rate_bands.items():
        zero = spells.scale.zero if name == "period" and spells.scale.zero is not None else 0
        limits = shown[name].breaks[[0, -1]] if name in shown else (-np.inf, np.inf)
        least, greatest = np.clip([(spells.start + zero).min(), (spells.stop + zero).max()], *limits)
        warn_if_bands_are_missing(bands, least, greatest, DAYS_IN_A_YEAR if spells.scale.dated else 1)

    margins = [groups[name].unique().sort(nulls_last=True).alias(f"by {k}") for k, name in enumerate(by)]
    margins += [pl.Series(f"{name} band", np.arange(len(bands.breaks) - 1)) for name, bands in shown.items()]
    totals = _complete_table(cells, margins, sums)
    labels = [totals[f"by {k}"].alias(name) for k, name in enumerate(by)]
    labels += [bands.labels.gather(totals[f"{name} band"]) for name, bands in shown.items()]
    events, time = totals["events"].cast(pl.Int64), totals["person_time"]
    estimates = rates_with_limits(events.to_numpy(), time.to_numpy() / per, tail)
    columns = [pl.Series(name, estimates[k], nan_to_null=True) for k, name in enumerate(("rate", "lower", "upper"))]
    return pl.DataFrame([*labels, events, time, *columns, *totals.select(sums[2:])])


def _cells(spells: Spells, values: list[pl.Series], bands: list[Bands]) -> tuple[dict[str, pl.Series], pl.DataFrame]:
    """Tabulate the spells by the groups that `values` define and by the breaks of all the bands together.

    Returns:
        Each group's values, and the cells that have events or person-time. Each cell has its group number and its lower
        edges of age and period.
    """
    group, first = np.zeros(len(spells.row), np.int64), np.zeros(1, np.int64)
    for column in values:
        check_scalar(column, "A group")
        warn_if_values_are_similar(column.unique().drop_nulls().sort(), "groups")
        codes = column.rank("dense").fill_null(0).to_numpy().astype(np.int64)
        group = pl.Series(group * (codes.max() + 1) + codes).rank("dense").to_numpy().astype(np.int64) - 1
        first = np.zeros(group.max() + 1, np.int64)
        first[group] = np.arange(len(group))
    ages, periods = (
        np.unique([edge for axis in bands if axis.name == name for edge in axis.breaks if math.isfinite(edge)])
        for name in ("age", "period")
    )
    _check_size(len(first) * (len(ages) + 1) * (len(periods) + 1))
    events, time = tabulate(spells, group, len(first), ages, periods)
    at = np.nonzero(events + time)
    cells = {
        "group": at[0],
        "age": np.append(-np.inf, ages)[at[1]],
        "period": np.append(-np.inf, periods)[at[2]],
        "events": events[at],
        "person_time": time[at] / (DAYS_IN_A_YEAR if spells.scale.dated else 1),
    }
    return {column.name: column.gather(first) for column in values}, pl.DataFrame(cells)


def _drop_outside_breaks(cells: pl.DataFrame, shown: dict[str, Bands]) -> pl.DataFrame:
    """Drop the cells outside the requested bands, and warn about the events and person-time that they hold."""
    for name, bands in shown.items():
        is_inside = cells[f"{name} band"].is_between(0, len(bands.breaks) - 2)
        if len(lost := cells.filter(~is_inside)):
            hint = "For an open band, end the breaks with inf."
            warn("outside_breaks", hint, name=name, events=int(lost["events"].sum()), time=lost["person_time"].sum())
        cells = cells.filter(is_inside)
    return cells


def _complete_table(cells: pl.DataFrame, margins: list[pl.Series], sums: list[str]) -> pl.DataFrame:
    """Sum the cells for every combination of the margins, with zeros where there are no cells.

    Since no combination is omitted, the rows of two groups correspond to each other, and can be used as strata.
    """
    if not margins:
        return cells.select(pl.col(sums).sum())
    _check_size(math.prod(map(len, margins)))
    frames = [margin.to_frame() for margin in margins]
    grid = reduce(lambda left, right: left.join(right, how="cross", maintain_order="left_right"), frames)
    totals = cells.group_by(grid.columns).agg(pl.col(sums).sum())
    filled = grid.join(totals, grid.columns, how="left", nulls_equal=True, maintain_order="left")
    return filled.with_columns(pl.col(sums).fill_null(0))


def _check_size(cells: int) -> None:
    """Raise InputError if a table would have too many cells."""
    if cells > _MAX_CELLS:
        hint = "Use fewer groups or bands."
        raise InputError(f"The table would have {cells:,} cells, and the limit is {_MAX_CELLS:,}. {hint}")
