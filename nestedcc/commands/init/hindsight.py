"""Find the columns that are not known at entry, which `init` must not propose for a model or for the matching."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.case_only_values import count_if_case_only
from nestedcc.cohort.time_detection import are_years, is_time_in_follow_up
from nestedcc.commands.init.columns import Column
from nestedcc.core.arrays import Flags, Floats
from nestedcc.core.errors import InputError
from nestedcc.reading.sql.expressions import Expression
from nestedcc.reading.time_columns import as_numbers
from nestedcc.reading.values import as_flags
from nestedcc.study.durations import DAYS_IN_A_YEAR

_RARELY = 0.1


def known_later(columns: Sequence[Column], cohort: Mapping[str, Any]) -> set[str]:
    """Name the columns that hold times after entry, that say whether there is such a time, or that only cases have.

    `cohort` has the guessed keys of [cohort].
    """
    by_name = {column.name: column for column in columns if not column.date_error}
    exits = cohort.get("exit") if isinstance(cohort.get("exit"), list) else [cohort.get("exit")]
    ends = [by_name[name] for name in exits or () if name in by_name]
    times, present = [], []
    if ends:
        start = by_name.get(cohort.get("entry", ""))
        exit = np.fmin.reduce([as_numbers(column.values) for column in ends])
        entry = as_numbers(start.values) if start else np.zeros(len(exit))
        times = [column for column in by_name.values() if _is_later(column, entry, exit, ends[0].kind == "date")]
        # A time that is never missing equals the exit if its event did not happen.
        present = [
            pl.Series(as_numbers(time.values) < exit) if time.is_complete else time.values.is_not_null()
            for time in times
        ]
    later = {column.name for column in columns if any(_marks(column, flags) for flags in present)}
    if (is_case := _cases(by_name, cohort)) is not None:
        cases, others = np.flatnonzero(is_case), np.flatnonzero(~is_case)
        later |= {column.name for column in columns if count_if_case_only(column.values, cases, others, True)}
    return later | {column.name for column in times}


def _is_later(column: Column, entry: Floats, exit: Floats, dated: bool) -> bool:
    """Return whether a column holds times, some of which are after entry."""
    if not column.could_be_time:
        return False
    values = as_numbers(column.values)
    if column.kind == "date":
        return not dated or bool((values > entry).any())
    if not dated and are_years(values, entry):
        return bool((values > entry).any())
    candidates = [entry + values, entry + DAYS_IN_A_YEAR * values] if dated else [values, entry + values]
    return any(is_time_in_follow_up(times, entry, exit) and (times > entry).any() for times in candidates)


def _marks(column: Column, present: pl.Series) -> bool:
    """Return whether a column is a flag for the rows in `present`, or has values only in those rows."""
    if column.is_flag:
        differing = int((as_flags(column.values, "") != present).sum())
        if min(differing, column.values.count() - differing) < _RARELY * int(min(present.sum(), (~present).sum())):
            return True
    return not (column.values.is_not_null() & ~present).any() and bool(present.to_numpy().mean() < 0.9)


def _cases(columns: Mapping[str, Column], cohort: Mapping[str, Any]) -> Flags | None:
    """Mark the rows that have the guessed outcome, or return None if there is no guess."""
    if (name := cohort.get("event_date")) in columns:
        return columns[str(name)].values.is_not_null().to_numpy()
    with suppress(InputError):
        if (event := cohort.get("event")) in columns:
            return as_flags(columns[str(event)].values, "").fill_null(False).to_numpy()
        if event:
            frame = pl.DataFrame([column.values for column in columns.values()])
            return Expression(event, list(columns), "event").holds(frame).to_numpy()
    return None
