"""The members' values, each looked up in its own shard; and their audit, to which each shard adds its part."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.members import LookedUp, Members, look_up, with_stand_ins
from nestedcc.auditing.sharded import Verdicts, judge_part, judge_whole, sets_to_count
from nestedcc.cohort.matching import Caliper
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Floats, Integers, inverse, offsets, run_starts, stable_order
from nestedcc.models.formula import Formula
from nestedcc.pipeline.audit import evidence_of, own_sample, sample_of
from nestedcc.pipeline.inputs import Inputs
from nestedcc.sampling.draw import Draw
from nestedcc.sharding.drawing import Drawn
from nestedcc.sharding.engines import Engine, Kept, Task
from nestedcc.sharding.merging import Whole, heard, together
from nestedcc.sharding.partitioning import shard_of
from nestedcc.sharding.shard import Brief, Resumed, Said, Value, resuming


@dataclass(frozen=True)
class Shards:
    """A cohort that has been read, on its engine."""

    engine: Engine
    kept: Kept
    brief: Brief
    whole: Whole

    def resumed(self, task: Callable[[int, Resumed], Value]) -> Task[Said[Value | None]]:
        return partial(resuming, self.brief, self.whole.settled, task)


@dataclass(frozen=True)
class _Found:
    looked_up: LookedUp | None
    person: Integers
    zero: Floats | None
    measured: tuple[Any, int] | None


def members_in_shards(
    shards: Shards, inputs: Inputs, formulas: Mapping[str, Formula], drawn: Drawn
) -> tuple[Cohort, Members]:
    """Also gives a cohort of nothing but the members, each at risk at just its set's time."""
    whole, draw, shard = shards.whole, drawn.draw, drawn.members["shard"].to_numpy()
    order, edges = stable_order(shard), offsets(np.bincount(shard, minlength=shards.brief.shards))
    by_shard = replace(draw, members=drawn.members["spell"].to_numpy()).take(order)
    said = shards.engine.results(shards.kept, shards.resumed(partial(_look_up, by_shard, edges)), "shard")
    found, back = [own for own in heard(said) if own is not None], inverse(order)
    del said, by_shard
    parts = [own.looked_up for own in found if own.looked_up is not None]
    tables, has_row = {}, None
    if measured := [own.measured for own in found if own.measured is not None]:
        tally = reduce(lambda one, other: one.plus(other), (own[0] for own in measured))
        counts = tally.with_strangers(whole.strays["measurements"]).report()
        tables["measurements"] = counts | {"not_in_a_set": sum(own[1] for own in measured)}
        has_row = np.concatenate([own.has_row for own in parts if own.has_row is not None])[back]
    windows = {
        key: {kind: sum(own.short_windows[key][kind] for own in parts) for kind in kinds}
        for key, kinds in parts[0].short_windows.items()
    }
    values = together([own.values for own in parts])
    looked_up = LookedUp(values[back] if values.width else values, has_row, windows, tables)

    people = offsets(np.array([own.person.max(initial=-1) + 1 for own in found]))
    zeros = [own.zero for own in found if own.zero is not None]
    spells = Spells(
        row=draw.members,
        person=np.concatenate([own.person + first for own, first in zip(found, people, strict=False)])[back],
        start=draw.time,
        stop=draw.time,
        on_entry=np.ones(len(back), np.bool_),
        is_case=draw.rank == 0,
        stratum=drawn.members["stratum"].to_numpy(),
        calipers=[Caliper(drawn.members[f"caliper{j}"].to_numpy(), width) for j, width in enumerate(whole.widths)],
        scale=Scale(whole.dated, np.concatenate(zeros)[back] if zeros else None),
    )
    cohort = Cohort(looked_up.values, drawn.members["id"].alias(inputs.study.cohort.id), spells, whole.steps)
    return cohort, with_stand_ins(inputs, formulas, draw, looked_up)


def _look_up(draws: Draw, edges: Integers, k: int, shard: Resumed) -> _Found:
    inputs, draw = shard.inputs, draws.take(np.arange(edges[k], edges[k + 1]))
    spells = shard.population.cohort.spells.take(draw.members)
    looked_up = look_up(inputs, shard.extract, shard.population, draw) if len(draw.members) else None
    measured = None
    if (lab := inputs.measurements) is not None:
        counts = (
            looked_up.tables["measurements"] if looked_up else lab.read([], {}, inputs.table.linker, spells.person)[2]
        )
        measured = lab.table.tally, counts["not_in_a_set"]
    return _Found(looked_up, np.unique(spells.person, return_inverse=True)[1], spells.scale.zero, measured)


def audit_in_shards(shards: Shards, inputs: Inputs, sets: pl.DataFrame, values: pl.DataFrame) -> dict[str, Any]:
    """Members go to the shards of their ids, and not of the draw's say-so. `values` has theirs by their own names."""
    sampling, whole = inputs.study.sampling, shards.whole
    sample = sample_of(inputs.study, sets, whole.dated, np.zeros(0, np.int32), [])
    leads = np.flatnonzero(run_starts(sets["set_id"].to_numpy()))
    claimed = sets.select("set_id", "set_time", "n_at_risk")[leads]
    matched = values.select(dict.fromkeys([*sampling.match, *sampling.caliper]).keys())
    chosen = sets_to_count(claimed["n_at_risk"].to_numpy(), int(whole.spells.sum()), inputs.study)
    shard = shard_of(sets["person_id"], shards.brief.shards)
    task = partial(
        _judge, sets, shard, claimed, matched[leads] if matched.width else matched, chosen, shards.brief.shards
    )
    said = shards.engine.total(shards.kept, shards.resumed(task), _both)
    assert said.value is not None
    return judge_whole(inputs.study, sample, said.value).excusing_chance(lambda: True).as_json()


def _judge(
    sets: pl.DataFrame,
    numbers: Integers,
    claimed: pl.DataFrame,
    matched: pl.DataFrame,
    chosen: Integers,
    shards: int,
    k: int,
    shard: Resumed,
) -> Verdicts:
    dated, positions = shard.population.cohort.spells.scale.dated, np.flatnonzero(numbers == k)
    sample = own_sample(shard.inputs, sets[positions], dated)
    return judge_part(
        evidence_of(shard.inputs, shard.extract, dated), sample, positions, claimed, matched, chosen, shards
    )


def _both(one: Said[Verdicts | None], other: Said[Verdicts | None]) -> Said[Verdicts | None]:
    return one if other.value is None else other if one.value is None else Said(one.value.plus(other.value), [])
