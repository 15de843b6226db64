"""Compute the built-in variables index_date, index_age and index_follow_up."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import polars as pl

from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.cohort.times import as_column, elapsed, rounded
from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.errors import InputError
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.values import is_all_missing, is_dated
from nestedcc.study.built_in_names import INDEX_AGE, INDEX_DATE
from nestedcc.study.durations import DAYS_IN_A_YEAR


def index_value(
    name: str, cohort: Cohort, birth: str | None, spells: Spells
) -> Callable[[Integers | slice, Floats], pl.Series]:
    """Return a function that computes a built-in variable for some of these spells, at the corresponding times."""
    scale = spells.scale
    if name == INDEX_DATE:

        def calendar_time(rows: Integers | slice, time: Floats) -> pl.Series:
            if scale.zero is not None:
                time = time + scale.zero[rows] if scale.dated else rounded(time + scale.zero[rows], scale.magnitude)
            return as_column(time, scale.dated).alias(name)

        return calendar_time
    if name == INDEX_AGE:
        origin = scale.place(_births(cohort.frame[birth or ""], scale.dated)[spells.row])
    else:
        assert cohort.baseline is not None
        origin = scale.place(cohort.baseline.exact_entry[spells.person])
    unit = DAYS_IN_A_YEAR if scale.dated else 1
    return lambda rows, time: pl.Series(name, elapsed(origin[rows], time, scale.dated) / unit, nan_to_null=True)


def _births(column: pl.Series, dated: bool) -> Floats:
    """Convert the column of births to times, after checking that they are of the same kind as the cohort's."""
    column = dates_or_numbers(column, "birth")
    if is_dated(column) != dated and not is_all_missing(column):
        kinds = ("numbers", "dates") if dated else ("dates", "numbers")
        hint = "Convert it under [columns]" + f", for a year with make_date({column.name}, 7, 1)" * dated
        cause = f"{INDEX_AGE} needs birth in {kinds[1]}, like the other times, but {column.name!r} is in {kinds[0]}."
        raise InputError(f"{cause} {hint}.", key="cohort.birth")
    times = as_numbers(column)
    return np.where(np.isfinite(times), times, np.nan)


def ages(births: pl.Series, spells: Spells, time: Floats) -> pl.Series:
    """Compute the age in each spell at the corresponding time, for description only.

    `births` has an entry for each row of the cohort. The ages are missing if the births are not times of this study.
    """
    dated, years = spells.scale.dated, np.full(len(time), np.nan)
    with suppress(InputError):
        years = elapsed(spells.scale.place(_births(births.gather(spells.row), dated)), time, dated)
    return pl.Series(births.name, years / (DAYS_IN_A_YEAR if dated else 1), nan_to_null=True)
