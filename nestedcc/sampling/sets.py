"""Convert a draw to the table of sets that users get as sets.parquet."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from nestedcc.cohort.times import Scale, as_column
from nestedcc.core.arrays import Flags, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.sampling.draw import Draw

# In sets that nestedcc has drawn, these columns show the design.
DESIGN_COLUMNS = ["n_at_risk", "weight"]


def sets_table(
    draw: Draw, ids: pl.Series, scale: Scale, values: pl.DataFrame, marks: Mapping[str, Flags] | None = None
) -> pl.DataFrame:
    """Make a row for each member: the columns that describe the sets, any `marks`, and then `values`.

    `ids`, `values`, each of `marks` and the zeros of `scale` all have an entry for each member.
    """
    rank, time = draw.rank, draw.time
    columns = {
        "set_id": pl.Series(draw.set_id),
        "person_id": ids,
        "is_case": pl.Series(rank == 0).cast(pl.Int32),
        "draw": pl.Series(rank),
        "set_time": pl.Series(time),
    }
    if scale.dated and scale.zero is None:
        columns["set_time"] = columns["index_date"] = as_column(time, dated=True)
    elif scale.dated and scale.zero is not None:
        columns["set_time"] = columns["set_time"].cast(pl.Int64)
        columns["index_date"] = as_column(time + scale.zero, dated=True)
    columns["n_at_risk"] = pl.Series(draw.n_at_risk)
    if draw.is_reserve is not None:
        columns["is_reserve"] = pl.Series(draw.is_reserve).cast(pl.Int32)
    if draw.weight is not None:
        columns["weight"] = pl.Series(draw.weight, nan_to_null=True)
    columns |= {name: pl.Series(flags).cast(pl.Int32) for name, flags in (marks or {}).items()}
    return with_values(columns, values, ids.name, "_cohort")


def with_values(standard: Mapping[str, pl.Series], values: pl.DataFrame, id_column: str, suffix: str) -> pl.DataFrame:
    """Put the members' values after the standard columns. One with the name of a standard column gets the suffix."""
    columns = dict(standard)
    for column in values:
        name = column.name
        if name == id_column == "person_id":
            continue
        while name in columns or (name != column.name and name in values.columns):
            name += suffix
        if name != column.name:
            warn("column_renamed", column=column.name, name=name)
        columns[name] = column.cast(pl.String) if column.dtype == pl.Enum else column
    return pl.DataFrame(columns)


def warn_if_design_ignored(members: pl.DataFrame, sets: Integers, is_case: Flags, hint: str) -> None:
    """Warn if the weights in sets drawn by nestedcc show that an unweighted conditional fit is wrong for them.

    `hint` says how to fit counter-matched sets.
    """
    if not set(DESIGN_COLUMNS) <= set(members.columns) or sets.min() < 0:
        return
    columns = members.select(DESIGN_COLUMNS)
    if not all(dtype.is_numeric() for dtype in columns.dtypes):
        return
    size, weight = (column.cast(pl.Float64).to_numpy() for column in columns)
    if np.allclose(np.bincount(sets, weight)[sets], size) and (weight != (size / np.bincount(sets)[sets])).any():
        warn("design_ignored", hint, design="counter-matched")
    elif np.allclose(np.bincount(sets, weight * ~is_case)[sets], size) and (weight[is_case] == 1).all():
        warn("design_ignored", "Fit them with nestedcc run.", design="like cases and a subcohort")
