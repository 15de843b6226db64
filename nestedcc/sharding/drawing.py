"""The draw in shards. A risk set spans them all, so the spells' ids and times are shuffled again, into whole strata."""

from collections.abc import Iterator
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
from nestedcc.core.memory import within
from nestedcc.sampling.designs.risk_set import draw_from_risk_sets
from nestedcc.sampling.draw import Draw
from nestedcc.sharding.engines import Engine, Kept
from nestedcc.sharding.merging import Whole
from nestedcc.sharding.partitioning import packed, split_by, unpacked
from nestedcc.sharding.shard import Prepared
from nestedcc.study.sampling_keys import Sampling


def draw_in_shards(engine: Engine, shards: Kept, whole: Whole, sampling: Sampling, seed: int, most_spells: int) -> Draw:
    """Each member is given as its shard's number times 2**32, plus its spell there.

    A group of strata has up to `most_spells`, or else is one stratum."""
    sizes = np.where(whole.cases > 0, whole.spells, 0)
    group, held, groups = np.full(len(sizes), -1, np.int32), 0, 1
    for stratum in np.flatnonzero(sizes).tolist():
        if held and held + sizes[stratum] > most_spells:
            held, groups = 0, groups + 1
        group[stratum], held = groups - 1, held + sizes[stratum]
    grouped = engine.shuffle(shards, partial(_skeleton, whole.settled.strata, group, whole.id_type), groups)
    task = partial(_draw, whole.widths, whole.dated, sampling, seed)
    parts = engine.results(grouped, task, "group of strata", alone=sizes.max() > most_spells)
    engine.forget(grouped)
    return _in_order(parts)


def _skeleton(
    strata: list[Integers], group: Integers, id_type: pl.DataType, k: int, kept: Prepared | None
) -> Iterator[tuple[int, bytes]]:
    if kept is None:
        return
    spells = kept.cohort.spells
    stratum = strata[k][spells.stratum]
    columns = {
        "id": kept.cohort.ids.gather(spells.row).cast(id_type),
        "place": (k << 32) + np.arange(len(stratum)),
        **{name: getattr(spells, name) for name in ("start", "stop", "on_entry", "is_case")},
        "stratum": stratum,
        **{f"caliper{j}": own.values for j, own in enumerate(spells.calipers)},
    }
    for part, rows in split_by(pl.DataFrame(columns), group[stratum] + 1, int(group.max()) + 2):
        # A stratum without a case is in no group.
        if part:
            yield part - 1, packed(rows)


def _draw(
    widths: list[float], dated: bool, sampling: Sampling, seed: int, _: int, packets: list[bytes]
) -> tuple[Draw, pl.Series]:
    """Draw from a group of strata. Also give the id of each set's first case."""
    columns = pl.concat([unpacked(packets.pop()) for _ in range(len(packets))]).to_dict()
    ids = columns.pop("id").rechunk()
    row, starts = order_by_id(ids)
    place = columns.pop("place")
    # One at a time, since a stratum may be most of what the memory holds.
    own = {name: columns.pop(name).to_numpy()[row] for name in list(columns)}
    calipers = [Caliper(own[f"caliper{j}"], width) for j, width in enumerate(widths)]
    times = (own["start"], own["stop"], own["on_entry"], own["is_case"])
    own["stratum"] -= own["stratum"].min()
    spells = Spells(row, np.cumsum(starts, dtype=np.int32) - 1, *times, own["stratum"], calipers, Scale(dated, None))
    with within(None):
        draw = next(draw_from_risk_sets(RiskSets(spells), ids, sampling, [seed]))
    rows = row[draw.members]
    return replace(draw, members=place.gather(rows).to_numpy()), ids.gather(rows[run_starts(draw.set_id)])


def _in_order(parts: list[tuple[Draw, pl.Series]]) -> Draw:
    """With the sets numbered by time, and then by case id."""
    draws, case_ids = [draw for draw, _ in parts], pl.concat(ids for _, ids in parts)
    before = offsets(np.array([own.set_id[-1] for own in draws]))
    number = np.concatenate([own.set_id - 1 + first for own, first in zip(draws, before, strict=False)])
    time, leads = np.concatenate([own.time for own in draws]), np.flatnonzero(run_starts(number))
    by_id = inverse(order_by_id(case_ids)[0])
    set_id = inverse(np.lexsort((by_id, time[leads])))[number] + 1
    order = stable_order(set_id)
    flags = [own.is_reserve for own in draws if own.is_reserve is not None]
    return Draw(
        members=np.concatenate([own.members for own in draws])[order],
        set_id=set_id[order],
        rank=np.concatenate([own.rank for own in draws])[order],
        time=time[order],
        n_at_risk=np.concatenate([own.n_at_risk for own in draws])[order],
        is_reserve=np.concatenate(flags)[order] if flags else None,
        short_sets=sum(own.short_sets for own in draws),
    )
