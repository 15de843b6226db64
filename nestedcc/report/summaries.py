"""Summarize the sets for the report. No function here returns an individual's value."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.analysis.table1 import MIN_PEOPLE
from nestedcc.core.arrays import Floats, Integers, run_starts
from nestedcc.models.codings import level_name
from nestedcc.models.formula import MAX_COLUMNS
from nestedcc.reading.values import to_float64
from nestedcc.sampling.draw import Draw

_MAX_BINS = 24


@dataclass(frozen=True)
class Reuse:
    """Counts of the people who serve as controls.

    Attributes:
        people: The number of different people among the controls.
        repeated: How many of them were drawn more than once.
        cases: How many of them are also cases.
    """

    people: int
    repeated: int
    cases: int


def rare_levels(column: pl.Series, person: Integers, min_count: int) -> list[str]:
    """List the levels that fewer than `min_count` different people have."""
    if column.dtype.is_nested() or column.n_unique() > MAX_COLUMNS + 1:
        return []
    frame = pl.DataFrame({"level": to_float64(column), "person": person}).drop_nulls()
    # For speed, first rule out the levels that already have enough people in the first rows.
    for rows in (100_000, len(frame)):
        counts = frame.head(rows).group_by("level").n_unique()
        frame = frame.filter(~pl.col("level").is_in(counts.filter(pl.col("person") >= min_count)["level"].implode()))
    return [level_name(value) for value in frame["level"].unique()]


def reuse(draw: Draw, person: Integers) -> Reuse:
    """Count the people who serve as controls, leaving out reserves."""
    uses = np.bincount(person[(draw.rank > 0) & draw.is_first_choice], minlength=int(person.max()) + 1)
    return Reuse(*(int(np.count_nonzero(counts)) for counts in (uses, uses > 1, uses[person[draw.rank == 0]])))


def risk_set_sizes(draw: Draw, min_count: int) -> Floats:
    """Summarize the sizes of the risk sets over time, in bins of consecutive sets.

    Returns:
        One row for each bin, with its mean time and the three quartiles of the size. Bins whose lower quartile is below
        `min_count` are left out.
    """
    first_rows = np.flatnonzero(run_starts(draw.set_id))
    count = min(len(first_rows) // max(MIN_PEOPLE, min_count), _MAX_BINS)
    bins = np.array_split(first_rows, count) if count > 1 else []
    rows = np.array([[draw.time[part].mean(), *np.quantile(draw.n_at_risk[part], [0.25, 0.5, 0.75])] for part in bins])
    return rows[rows[:, 1] >= min_count] if len(rows) else np.empty((0, 4))
