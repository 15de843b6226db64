"""Turn the breaks that a caller gives into bands of age or calendar period."""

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
    """Bands divides age or calendar time into consecutive intervals.

    Attributes:
        name: Either "age" or "period".
        breaks: The limits of the bands, in the cohort's units.
        labels: The lower limit of each band, as the caller gave it.
    """

    name: str
    breaks: Floats
    labels: pl.Series

    @classmethod
    def of(cls, name: str, limits: Any, dated: bool, argument: str | None = None) -> "Bands":
        """Check a caller's breaks, and convert them to the cohort's units.

        `name` is "age" or "period". An error calls the breaks `argument`, or `name` if that is not given.
        """
        items = pl.Series(limits).to_list() if isinstance(limits, np.ndarray) and limits.ndim == 1 else limits
        values = list(map(_parse_break, items)) if hasattr(items, "__iter__") and not isinstance(items, str) else []
        breaks = np.array([_in_units(name, value, dated) for value in values])
        if len(breaks) < 2 or not (breaks[1:] > breaks[:-1]).all():
            form = "numbers in the units of the cohort's times"
            if dated:
                form = "years, such as [40, 50, 60]" if name == "age" else "whole years or dates, such as [2000, 2005]"
            shown = f"{argument or name} is {limits!r:.100}"
            raise InputError(f"{shown}. Give two or more increasing breaks, not labels: {form}.")
        lower = values[:-1]
        if any(isinstance(value, date) for value in lower):
            return cls(name, breaks, as_column(breaks[:-1], dated=True).alias(name))
        are_whole = all(math.isfinite(value) and value == int(value) for value in lower)
        return cls(name, breaks, pl.Series(name, list(map(float, lower))).cast(pl.Int64 if are_whole else pl.Float64))

    def band_of(self, edges: pl.Series) -> pl.Series:
        """Return the index of the band for cells with these lower edges. It is -1 below the first break."""
        return pl.Series(np.searchsorted(self.breaks, edges.to_numpy(), "right") - 1, dtype=pl.Int64)


def _parse_break(value: Any) -> Any:
    """Convert a datetime or the text of an ISO date to a date, and leave any other value unchanged."""
    if isinstance(value, str) and "-" in value:
        with suppress(ValueError):
            return date.fromisoformat(value)
    return value.date() if isinstance(value, datetime) else value


def _in_units(name: str, value: Any, dated: bool) -> float:
    """Convert one break to the cohort's units, or return NaN if it is not a valid break."""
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
