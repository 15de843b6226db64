"""Take some rows of a frame's columns, on all threads."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import polars as pl

from nestedcc.core.arrays import Integers, inverse, stable_order
from nestedcc.core.threads import CHUNK_ROWS, in_parallel

# With more columns than this, one call for all of them is quicker than a call for each.
_MANY_COLUMNS = 200


def take_rows(frame: pl.DataFrame, names: Sequence[str], rows: Integers | slice) -> dict[str, pl.Series]:
    """Take these rows of these columns."""
    if isinstance(rows, slice) or not names:
        return {name: frame[name][rows] for name in names}
    if len(names) > _MANY_COLUMNS:
        columns = {name: frame.get_column(name) for name in names}
        return columns if np.array_equal(rows, np.arange(frame.height)) else pl.DataFrame(columns)[rows].to_dict()
    steps = [rows]
    if CHUNK_ROWS < len(rows) < frame.height // 4:
        # Gathering from a column that was read in many chunks is several times faster with sorted indices.
        steps = [rows[order := stable_order(rows)], inverse(order)]
    indices = [pl.Series(step).cast(pl.get_index_type()) for step in steps]

    def gather(name: str) -> pl.Series:
        return reduce(pl.Series.gather, indices, frame[name].rechunk() if len(rows) > frame.height else frame[name])

    return dict(zip(names, in_parallel(gather, names), strict=True))
