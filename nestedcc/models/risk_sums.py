"""Number the risk sets of a Cox model, and arrange its rows in blocks that can sum over them."""

from dataclasses import dataclass

import numpy as np

from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.core.arrays import Flags, Integers, offsets, run_starts, take
from nestedcc.core.threads import chunks, in_parallel
from nestedcc.models.caliper_grid import grid_blocks
from nestedcc.models.row_blocks import RowBlock, block_size, tree_blocks, whole_blocks


@dataclass(frozen=True)
class Layout:
    """The order of the rows of a Cox model's matrix, and their partition into blocks.

    Attributes:
        spells: The spell for each row of the model matrix.
        stratum: The stratum of each row.
        cases: The spells that are cases.
        query: The risk set of each of `cases`. These numbers never decrease.
        blocks: The blocks, in the order of their rows.
    """

    spells: Integers
    stratum: Integers
    cases: Integers
    query: Integers
    blocks: list[RowBlock]


def arrange_rows(risk_sets: RiskSets, usable: Flags, counted: Flags | None = None) -> Layout:
    """Sort the usable spells that are in the risk set of some counted case, and partition them into blocks.

    `counted` marks the cases to count, which are by default the usable ones. There must be at least one.
    """
    spells = risk_sets.spells
    counted = usable[risk_sets.cases] if counted is None else counted
    cases, rank = risk_sets.cases[counted], risk_sets.rank[counted]
    # Tied cases share a risk set, unless calipers give each its own.
    is_new_query = np.ones(len(cases), np.bool_) if spells.calipers else run_starts(rank)
    queries_before = offsets(np.bincount(rank[is_new_query], minlength=risk_sets.rank[-1] + 1)).astype(np.int32)
    # Spell i is at risk for the queries span[i, 0] <= query < span[i, 1].
    span = np.empty((len(usable), 2), np.int32)
    included = usable.copy()

    def renumber(part: slice) -> None:
        first, last = queries_before.take(risk_sets.first[part]), queries_before.take(risk_sets.last[part])
        span[part, 0], span[part, 1] = first, last
        included[part] &= first < last

    in_parallel(renumber, chunks(len(usable)))
    if len(spells.calipers) > 1:
        rows, blocks = grid_blocks(spells, cases, span, included)
    elif spells.calipers:
        rows, blocks = tree_blocks(risk_sets.windows.among(included, counted), span)
    else:
        size = block_size(int(np.bincount(spells.stratum[cases[is_new_query]]).max()))
        rows, blocks = whole_blocks(span, included, size)
    return Layout(rows, take(spells.stratum, rows), cases, np.cumsum(is_new_query) - 1, blocks)
