"""Run the log-rank test on individual data, with the same rule for being at risk as all other analyses."""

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
from nestedcc.reading.inference.time_warnings import has_times_of_day
from nestedcc.reading.tables import open_table
from nestedcc.reading.values import as_flags, is_dated, normalize
from nestedcc.study.cohort_keys import FollowUp
from nestedcc.study.sampling_keys import Matching
from nestedcc.tables.rates import common_rate_ratio
from nestedcc.tables.results import NO_INFORMATION, Estimate, with_chi_square, with_note

_MAX_GROUPS = 100


def log_rank(time: Any, event: Any, group: Any, entry: Any = None, strata: Any = None, level: float = 0.95) -> Estimate:
    """Test whether several groups have the same hazard, with the log-rank test.

    Every argument except `level` is a sequence with one entry for each person. Rows with a missing value are left out,
    and a warning counts them.

    Args:
        time: The time of the event or of censoring.
        event: 1 for an event, and 0 for censoring.
        group: The group. There must be from 2 to 100 groups.
        entry: The time of entry, for left truncation (delayed entry). A person is then at risk when entry < t <= time.
            Without it, an event at time 0 counts.
        strata: The stratum, for a stratified test.
        level: The confidence level.

    Returns:
        The test, with each group's `observed` and `expected` events. With two groups, the estimate is the
        Mantel-Haenszel rate ratio of the second group in sort order to the first.

    Example:
        R's `survdiff(Surv(edrel, rel) ~ stage, nwtco)` gives the same statistic.

        >>> import nestedcc as ncc
        >>> import polars as pl
        >>> people = pl.read_csv("tests/data/nwtco.csv")
        >>> result = ncc.tables.log_rank(people["edrel"], people["rel"], people["stage"])
        >>> round(result.statistic, 1), result.df
        (121.2, 3)
    """
    fraction("level", level, 0.95)
    columns = [_as_column("time", time), _as_column("event", event), _as_column("group", group)]
    columns += [_as_column(name, data) for name, data in (("entry", entry), ("strata", strata)) if data is not None]
    for column in columns:
        if len(column) != len(columns[0]):
            lengths = f"time has {len(columns[0]):,} entries, but {column.name} has {len(column):,}"
            raise InputError(f"{lengths}. Give one entry for each person.")
    frame = pl.DataFrame(columns).drop_nulls()
    if missing := len(columns[0]) - len(frame):
        warn("rows_left_out.missing", analysis="log-rank test", rows=missing)
    for column in frame.select(pl.col(pl.Datetime)):
        if has_times_of_day(column):
            warn("time_of_day_dropped", "To keep them, give numbers or durations.", column=column.name)
    if not as_flags(frame["event"], "Recode it, with 1 for an event.").any():
        return with_chi_square(Estimate(measure="log-rank test", note="not estimable: there is no event"), np.nan, 0)
    if entry is None and (is_dated(frame["time"]) or frame["time"].dtype.is_numeric()):
        frame = frame.with_columns(entry=pl.min("time"))
    entry_columns = ("entry",) if "entry" in frame.columns else ()
    follow_up = FollowUp(entry=entry_columns, exit=("time",), event="event", at_risk_on_entry=entry is None)
    matching = Matching(match=("group", *["strata"] * (strata is not None)))
    cohort = cohort_of(open_table(frame), follow_up, matching, {}, {})

    values = cohort.frame.select(matching.match)[cohort.spells.row]
    groups = values["group"].unique().sort()
    if not 2 <= len(groups) <= _MAX_GROUPS:
        raise InputError(f"The test compares from 2 to {_MAX_GROUPS} groups, and group has {len(groups):,}. Check it.")
    risk_sets = RiskSets(replace(cohort.spells, stratum=strata_of(values, matching.match[1:])))
    size = int(risk_sets.rank[-1]) + 2
    offset = (values["group"].rank("dense").to_numpy().astype(np.int64) - 1) * size

    def counts(cells: Integers) -> Floats:
        return np.bincount(cells, minlength=len(groups) * size).reshape(-1, size)[:, :-1].astype(np.float64)

    at_risk = np.cumsum(counts(offset + risk_sets.first) - counts(offset + risk_sets.last), axis=1)
    return _from_counts(counts(offset[risk_sets.cases] + risk_sets.rank), at_risk, groups.to_list(), level)


def _as_column(name: str, values: Any) -> pl.Series:
    """Convert a list, a NumPy array, or a pandas or polars series to a polars series."""
    try:
        if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
            raise TypeError
        if isinstance(values, pl.Series) or (isinstance(values, np.ndarray) and values.dtype.kind != "O"):
            return normalize(pl.Series(name, values))
        if hasattr(values, "to_frame") and str(values.dtype) != "object":
            return normalize(open_frame(values.to_frame(name=name)).parts([name], {})[0].rows[name])
        return normalize(pl.Series(name, list(map(_python_value, values)), strict=False))
    except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError):
        hint = f"Give a sequence of values of one type, such as frame[{name!r}]."
        raise InputError(f"{name} cannot be read as a column. {hint}") from None


def _python_value(value: Any) -> Any:
    """Convert a value to a built-in Python type, and any kind of missing value to None.

    Otherwise, polars would turn NaN among text into a word, and would truncate fractions after a NumPy integer.
    """
    if type(value).__name__ in ("NAType", "NaTType") or (isinstance(value, Real) and value != value):
        return None
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | date | timedelta | Real | None) else str(value)


def _from_counts(events: Floats, at_risk: Floats, groups: list[Any], level: float) -> Estimate:
    """Compute the log-rank test and, for two groups, the Mantel-Haenszel rate ratio.

    The arrays have a row for each group, and a column for each event time of each stratum.
    """
    deaths, people = events.sum(axis=0), at_risk.sum(axis=0)
    shares = at_risk / people
    observed, expected = events.sum(axis=1), (shares * deaths).sum(axis=1)
    covariance = -(shares * (deaths * (people - deaths) / np.maximum(people - 1, 1))) @ shares.T
    # Computed from the other entries, the diagonal is exactly zero for a group that is never at risk with another.
    np.fill_diagonal(covariance, 0)
    np.fill_diagonal(covariance, -covariance.sum(axis=1))

    result = Estimate(measure="log-rank test")
    if len(groups) == 2:
        result = common_rate_ratio(events[1], at_risk[1], events[0], at_risk[0], "mantel-haenszel", level)
        result = replace(result, measure=f"log-rank test, and rate ratio of {groups[1]} to {groups[0]}", strata=None)
    # Groups that are at risk together, directly or through others, form a cluster. One group of each is redundant.
    connected = (covariance != 0) | np.eye(len(groups), dtype=np.bool_)
    for _ in range(len(groups).bit_length()):
        connected = connected @ connected
    free = np.flatnonzero(connected.argmax(axis=1) != np.arange(len(groups)))
    score = (observed - expected)[free]
    statistic = score @ np.linalg.solve(covariance[np.ix_(free, free)], score) if len(free) else np.nan
    result = with_chi_square(result, statistic, len(free))
    by_group = [dict(zip(groups, counts.tolist(), strict=True)) for counts in (observed, expected)]
    result = replace(result, observed=by_group[0], expected=by_group[1])
    return result if len(free) or result.note else with_note(result, NO_INFORMATION)
