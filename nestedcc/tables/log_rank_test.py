"""The log-rank test on people, under the same rule of who is at risk as every other analysis."""

from dataclasses import replace
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from nestedcc.cohort.frames import cohort_of
from nestedcc.cohort.matching import strata_of
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.arguments import fraction
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.reading.formats.frames import open_frame
from nestedcc.reading.tables import open_table
from nestedcc.reading.values import as_flags, is_dated, tidy
from nestedcc.study.sampling_keys import Matching
from nestedcc.study.schema import FollowUp
from nestedcc.tables.results import Estimate, noted, with_chi_square
from nestedcc.tables.survival import log_rank_of

_MOST_GROUPS = 100


def log_rank(time: Any, event: Any, group: Any, entry: Any = None, strata: Any = None, level: float = 0.95) -> Estimate:
    """The test that the groups have the same rates. Each argument is a sequence, with an entry for each person.

    With `entry`, a person is at risk when entry < t <= time. With two groups, the estimate is the Mantel-Haenszel
    rate ratio of the later in sort order to the earlier. Rows with an empty value are counted in a warning.
    """
    fraction("level", level, 0.95)
    given = {"time": time, "event": event, "group": group, "entry": entry, "strata": strata}
    columns = [_as_column(name, own) for name, own in given.items() if own is not None or name in list(given)[:3]]
    for column in columns:
        if len(column) != len(columns[0]):
            raise InputError(
                f"time has {len(columns[0]):,} entries, but {column.name} has {len(column):,}. Give one a person."
            )
    frame = pl.DataFrame(columns).drop_nulls()
    if empty := len(columns[0]) - len(frame):
        warn("rows_left_out.missing", analysis="log-rank test", rows=empty)
    for column in frame.select(pl.col(pl.Datetime)):
        if (column.dt.truncate("1d") != column).any():
            warn("time_of_day_dropped", "To keep them, give numbers or durations.", column=column.name)
    if not as_flags(frame["event"], "Recode it, with 1 for an event.").any():
        return noted(with_chi_square(Estimate(measure="log-rank test"), np.nan, 0), "not estimable: there is no event")
    if entry is None and (is_dated(frame["time"]) or frame["time"].dtype.is_numeric()):
        frame = frame.with_columns(entry=pl.min("time"))
    follow_up = FollowUp(
        entry=("entry",) * ("entry" in frame.columns), exit=("time",), event="event", at_risk_on_entry=entry is None
    )
    matching = Matching(match=("group", *["strata"] * (strata is not None)))
    cohort = cohort_of(open_table(frame), follow_up, matching, {}, {})

    values = cohort.frame.select(matching.match)[cohort.spells.row]
    groups = values["group"].unique().sort()
    if not 2 <= len(groups) <= _MOST_GROUPS:
        raise InputError(f"The test compares from 2 to {_MOST_GROUPS} groups, and group has {len(groups):,}. Check it.")
    risk_sets = RiskSets(replace(cohort.spells, stratum=strata_of(values, matching.match[1:])))
    size = int(risk_sets.rank[-1]) + 2
    before = (values["group"].rank("dense").to_numpy().astype(np.int64) - 1) * size

    def counts(places: Integers) -> Floats:
        return np.bincount(places, minlength=len(groups) * size).reshape(-1, size)[:, :-1].astype(np.float64)

    at_risk = np.cumsum(counts(before + risk_sets.first) - counts(before + risk_sets.last), axis=1)
    return log_rank_of(counts(before[risk_sets.cases] + risk_sets.rank), at_risk, groups.to_list(), level)


def _as_column(name: str, values: Any) -> pl.Series:
    try:
        if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
            raise TypeError
        if isinstance(values, pl.Series) or (isinstance(values, np.ndarray) and values.dtype.kind != "O"):
            return tidy(pl.Series(name, values))
        if hasattr(values, "to_frame") and str(values.dtype) != "object":
            return tidy(open_frame(values.to_frame(name=name)).parts([name], {})[0].rows[name])
        return tidy(pl.Series(name, list(map(_plain, values)), strict=False))
    except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError):
        raise InputError(
            f"{name} cannot be read as a column. Give a sequence of values of one type, such as frame[{name!r}]."
        ) from None


def _plain(value: Any) -> Any:
    """Among text, polars would make a word of NaN, and after a NumPy integer it would cut off fractions."""
    if type(value).__name__ in ("NAType", "NaTType") or (isinstance(value, Real) and value != value):
        return None
    return (
        value.item()
        if isinstance(value, np.generic)
        else value
        if isinstance(value, str | date | timedelta | Real | None)
        else str(value)
    )
