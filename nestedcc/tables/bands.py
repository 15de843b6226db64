"""Bands of age or of calendar time, from the breaks that a caller gives."""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from nestedcc.cohort.times import as_column, as_time
from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError
from nestedcc.study.durations import DAYS_IN_A_YEAR


@dataclass(frozen=True)
class Bands:
    """`breaks` are in the cohort's units, and `labels` has each band's lower end as it was given."""

    name: str
    breaks: Floats
    labels: pl.Series

    @classmethod
    def of(cls, name: str, given: Any, dated: bool, user: str | None = None) -> "Bands":
        """`name` is age or period."""
        listed = pl.Series(given).to_list() if isinstance(given, np.ndarray) and given.ndim == 1 else given
        values = list(listed) if hasattr(listed, "__iter__") and not isinstance(listed, str) else []
        values = list(map(_plain, values))
        breaks = np.array([_in_units(name, value, dated) for value in values])
        if len(breaks) < 2 or not (breaks[1:] > breaks[:-1]).all():
            form = "numbers in the units of the cohort's times"
            if dated:
                form = "years, such as [40, 50, 60]" if name == "age" else "whole years or dates, such as [2000, 2005]"
            raise InputError(f"{user or name} is {given!r:.100}. Give two or more rising breaks, not labels: {form}.")
        lower = values[:-1]
        if any(isinstance(value, date) for value in lower):
            return cls(name, breaks, as_column(breaks[:-1], dated=True).alias(name))
        whole = all(math.isfinite(value) and value == int(value) for value in lower)
        return cls(name, breaks, pl.Series(name, list(map(float, lower))).cast(pl.Int64 if whole else pl.Float64))

    def band_of(self, edges: pl.Series) -> pl.Series:
        """For cells with these lower edges. Below the first break, it is -1."""
        return pl.Series(np.searchsorted(self.breaks, edges.to_numpy(), "right") - 1, dtype=pl.Int64)


def _plain(value: Any) -> Any:
    if isinstance(value, str) and "-" in value:
        with suppress(ValueError):
            return date.fromisoformat(value)
    return value.date() if isinstance(value, datetime) else value


def _in_units(name: str, value: Any, dated: bool) -> float:
    """NaN for what is no break."""
    if isinstance(value, date):
        return as_time(value) if dated and name == "period" else math.nan
    if isinstance(value, bool) or not isinstance(value, Real):
        return math.nan
    number = float(value)
    if not dated or not math.isfinite(number):
        return number
    if name == "age":
        return number * DAYS_IN_A_YEAR
    return as_time(date(int(number), 1, 1)) if number in range(1000, 10_000) else math.nan
