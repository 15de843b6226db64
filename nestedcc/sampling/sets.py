"""A draw as the table that users get: sets.parquet."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from nestedcc.arrays import Floats, offsets, places_in_runs
from nestedcc.cohort.spells import Cohort
from nestedcc.notices import warn
from nestedcc.sampling.draw import Draw
from nestedcc.threads import in_parallel


def values_of_members(cohort: Cohort, draw: Draw, names: Sequence[str]) -> pl.DataFrame:
    """These columns for each member, from the spell in force at the set's time."""
    rows = _rows(cohort, draw)
    return pl.DataFrame(in_parallel(lambda name: cohort.frame[name].gather(rows), list(dict.fromkeys(names))))


def sets_table(cohort: Cohort, draw: Draw, values: pl.DataFrame) -> pl.DataFrame:
    """A row for each member: the columns that describe the sets, and then `values`."""
    ids, spells, scale = cohort.ids, cohort.spells, cohort.spells.scale
    sizes = draw.cases + draw.controls
    rank = np.maximum(places_in_runs(sizes) - np.repeat(draw.cases - 1, sizes), 0)
    time = np.repeat(spells.stop[draw.members[offsets(sizes)[:-1]]], sizes)

    columns = {
        "set_id": pl.Series(np.repeat(np.arange(1, len(sizes) + 1), sizes)),
        "person_id": ids.gather(_rows(cohort, draw)),
        "is_case": pl.Series(rank == 0).cast(pl.Int32),
        "draw": pl.Series(rank),
        "set_time": pl.Series(time),
    }
    if scale.dated and scale.zero is None:
        columns["set_time"] = columns["index_date"] = _dates(time)
    elif scale.dated and scale.zero is not None:
        columns["set_time"] = columns["set_time"].cast(pl.Int64)
        columns["index_date"] = _dates(time + scale.zero[draw.members])
    columns["n_at_risk"] = pl.Series(np.repeat(draw.cases + draw.eligible, sizes))

    for column in values:
        name = column.name
        if name == ids.name == "person_id":
            continue
        while name in columns or (name != column.name and name in values.columns):
            name += "_cohort"
        if name != column.name:
            warn(f"The sets have a column {column.name!r} of their own, so the cohort's is called {name!r} there.")
        columns[name] = column
    return pl.DataFrame(columns)


def _rows(cohort: Cohort, draw: Draw) -> pl.Series:
    return pl.Series(cohort.spells.row[draw.members]).cast(pl.get_index_type())


def _dates(days: Floats) -> pl.Series:
    return pl.Series(days).cast(pl.Int32).cast(pl.Date)
