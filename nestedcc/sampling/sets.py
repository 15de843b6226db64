"""A draw as the table that users get: sets.parquet."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from nestedcc.arrays import Floats, offsets, places_in_runs
from nestedcc.cohort.spells import Cohort
from nestedcc.errors import InputError
from nestedcc.sampling.draw import Draw


def sets_table(cohort: Cohort, draw: Draw, carried: Sequence[str]) -> pl.DataFrame:
    """A row for each member, with the `carried` columns of the spell in force at the set's time."""
    ids, spells, scale = cohort.ids, cohort.spells, cohort.spells.scale
    sizes = draw.cases + draw.controls
    rows = pl.Series(spells.row[draw.members]).cast(pl.get_index_type())
    rank = np.maximum(places_in_runs(sizes) - np.repeat(draw.cases - 1, sizes), 0)
    time = np.repeat(spells.stop[draw.members[offsets(sizes)[:-1]]], sizes)

    columns = {
        "set_id": pl.Series(np.repeat(np.arange(1, len(sizes) + 1), sizes)),
        "person_id": ids.gather(rows),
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

    for name in dict.fromkeys(carried):
        if name not in columns:
            columns[name] = cohort.frame[name].gather(rows)
        elif not name == ids.name == "person_id":
            raise InputError(
                f"The data have a column {name!r}, and the sets have one of their own by that name. "
                f"Rename it or, in a study file, copy it under [columns] ({name}_given = '{name}') and use the copy."
            )
    return pl.DataFrame(columns)


def _dates(days: Floats) -> pl.Series:
    return pl.Series(days).cast(pl.Int32).cast(pl.Date)
