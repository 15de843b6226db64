"""Draw the sets from a cohort in shards.

A risk set spans all of the shards. The ids and times of the spells are therefore shuffled again, so that each partition
holds whole strata.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from nestedcc.cohort.ids import order_by_id
from nestedcc.cohort.matching import Caliper
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Integers, inverse, offsets, run_starts, stable_order
from nestedcc.core.memory import use_budget
from nestedcc.sampling.designs.risk_set import draw_from_risk_sets
from nestedcc.sampling.draw import Draw
from nestedcc.sharding.engines import Dataset, Engine
from nestedcc.sharding.merging import CohortSummary
from nestedcc.sharding.partitioning import ShuffleOutput, compress, decompress, split_by
from nestedcc.sharding.shard import ShardState
from nestedcc.study.sampling_keys import Sampling


def draw_in_shards(
    engine: Engine, shards: Dataset, summary: CohortSummary, sampling: Sampling, seed: int, max_spells: int
) -> Draw:
    """Group the strata, draw the sets within each group, and merge the draws.

    A group has at most `max_spells` spells, unless it is a single stratum. In the result, each member is identified by
    shard * 2**32 + spell, where spell is the index of the spell within its shard.
    """
    sizes = np.where(summary.cases > 0, summary.spells, 0)
    group, group_size, groups = np.full(len(sizes), -1, np.int32), 0, 1
    for stratum in np.flatnonzero(sizes).tolist():
        if group_size and group_size + sizes[stratum] > max_spells:
            group_size, groups = 0, groups + 1
        group[stratum], group_size = groups - 1, group_size + sizes[stratum]
    strata = summary.global_state.strata
    grouped = engine.shuffle(shards, partial(_shuffle_spells, strata, group, summary.id_type), groups)
    task = partial(_draw_group, summary.widths, summary.dated, sampling, seed)
    parts = engine.collect(grouped, task, "group of strata", exclusive=sizes.max() > max_spells)
    engine.unpersist(grouped)
    return _merge_draws(parts)


def _shuffle_spells(
    strata: list[Integers], group: Integers, id_type: pl.DataType, k: int, state: ShardState | None
) -> ShuffleOutput:
    """Yield the ids, times and matching values of shard k's spells, as one block for each group of strata."""
    if state is None:
        return
    spells = state.cohort.spells
    stratum = strata[k][spells.stratum]
    columns = {
        "id": state.cohort.ids.gather(spells.row).cast(id_type),
        "location": (k << 32) + np.arange(len(stratum)),
        **{name: getattr(spells, name) for name in ("start", "stop", "on_entry", "is_case")},
        "stratum": stratum,
        **{f"caliper{j}": caliper.values for j, caliper in enumerate(spells.calipers)},
    }
    for part, rows in split_by(pl.DataFrame(columns), group[stratum] + 1, int(group.max()) + 2):
        # A stratum without a case is in no group.
        if part:
            yield part - 1, compress(rows)


def _draw_group(
    widths: list[float], dated: bool, sampling: Sampling, seed: int, _: int, blocks: list[bytes]
) -> tuple[Draw, pl.Series]:
    """Draw the sets of one group of strata. Return the draw, and the id of each set's first case."""
    columns = pl.concat([decompress(blocks.pop()) for _ in range(len(blocks))]).to_dict()
    ids = columns.pop("id").rechunk()
    row, starts = order_by_id(ids)
    location = columns.pop("location")
    # Convert one column at a time, because a single stratum may take most of the memory.
    arrays = {name: columns.pop(name).to_numpy()[row] for name in list(columns)}
    calipers = [Caliper(arrays[f"caliper{j}"], width) for j, width in enumerate(widths)]
    times, stratum = (arrays["start"], arrays["stop"], arrays["on_entry"], arrays["is_case"]), arrays["stratum"]
    stratum -= stratum.min()
    spells = Spells(row, np.cumsum(starts, dtype=np.int32) - 1, *times, stratum, calipers, Scale(dated, None))
    with use_budget(None):
        draw = next(draw_from_risk_sets(RiskSets(spells), ids, sampling, [seed]))
    rows = row[draw.members]
    return replace(draw, members=location.gather(rows).to_numpy()), ids.gather(rows[run_starts(draw.set_id)])


def _merge_draws(parts: list[tuple[Draw, pl.Series]]) -> Draw:
    """Merge the draws of all groups of strata, and number the sets by time and then by case id."""
    draws, case_ids = [draw for draw, _ in parts], pl.concat(ids for _, ids in parts)
    set_offsets = offsets(np.array([draw.set_id[-1] for draw in draws]))
    number = np.concatenate([draw.set_id - 1 + first for draw, first in zip(draws, set_offsets, strict=False)])
    time, first_rows = np.concatenate([draw.time for draw in draws]), np.flatnonzero(run_starts(number))
    by_id = inverse(order_by_id(case_ids)[0])
    set_id = inverse(np.lexsort((by_id, time[first_rows])))[number] + 1
    order = stable_order(set_id)
    flags = [draw.is_reserve for draw in draws if draw.is_reserve is not None]
    return Draw(
        members=np.concatenate([draw.members for draw in draws])[order],
        set_id=set_id[order],
        rank=np.concatenate([draw.rank for draw in draws])[order],
        time=time[order],
        n_at_risk=np.concatenate([draw.n_at_risk for draw in draws])[order],
        is_reserve=np.concatenate(flags)[order] if flags else None,
        short_sets=sum(draw.short_sets for draw in draws),
    )
