"""The members' values, each looked up in its own shard; and their audit, to which each shard adds its part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from nestedcc.analysis.members import Members, look_up, members_of
from nestedcc.analysis.population import Population
from nestedcc.auditing.audit import Audit
from nestedcc.auditing.sharded import Verdicts, judge_part, judge_whole, sets_to_count
from nestedcc.cohort.attrition import Step
from nestedcc.cohort.matching import Caliper
from nestedcc.cohort.spells import Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Flags, Floats, Integers, inverse, offsets, run_starts, stable_order
from nestedcc.exposures.look_back import Affected
from nestedcc.pipeline.audit import evidence_of, own_sample, sample_of
from nestedcc.pipeline.inputs import Inputs
from nestedcc.records.linking import Links
from nestedcc.sampling.draw import Draw
from nestedcc.sharding.engines import Engine, Kept, Task
from nestedcc.sharding.merging import Whole, concat_frames, values_of
from nestedcc.sharding.partitioning import shard_of
from nestedcc.sharding.shard import TaskResult, TaskSpec, Value, resuming
from nestedcc.study.schema import Study


@dataclass(frozen=True)
class Shards:
    """A cohort that has been read, on its engine."""

    engine: Engine
    kept: Kept
    task_spec: TaskSpec
    whole: Whole

    @property
    def attrition(self) -> list[Step]:
        return self.whole.steps

    def resumed(self, task: Callable[[int, Inputs, Population], Value]) -> Task[TaskResult[Value | None]]:
        return partial(resuming, self.task_spec, self.whole.settled, task)


class _ShardMembers(NamedTuple):
    """The little that the driver needs of one shard's `Members`."""

    ids: pl.Series
    values: pl.DataFrame
    person: Integers
    stratum: Integers
    calipers: Floats
    zero: Floats | None
    has_row: Flags | None
    short_windows: Affected
    future_dates: Affected


def members_in_shards(shards: Shards, draw: Draw) -> Members:
    """Look up each member in their own shard. Their spells come back as the moment of their set's time alone."""
    whole, shard = shards.whole, draw.members >> 32
    order, edges = stable_order(shard), offsets(np.bincount(shard, minlength=shards.task_spec.shards))
    task = partial(_look_up, replace(draw, members=(draw.members & 0xFFFFFFFF).astype(np.int32)).take(order), edges)
    results = [one for one in values_of(shards.engine.results(shards.kept, shards.resumed(task), "shard")) if one]
    parts, back = [part for part, _ in results if part], inverse(order)
    del task, shard, order

    def joined(get: Callable[[_ShardMembers], Any]) -> Any:
        return None if get(parts[0]) is None else np.concatenate([get(part) for part in parts])[back]

    calipers = joined(lambda part: part.calipers)
    # Each shard numbers its own people from 0.
    before = offsets(np.array([part.person.max() + 1 for part in parts]))
    spells = Spells(
        row=np.arange(len(back), dtype=np.int32),
        person=np.concatenate([part.person + first for part, first in zip(parts, before, strict=False)])[back],
        start=draw.time,
        stop=draw.time,
        on_entry=np.ones(len(back), np.bool_),
        is_case=draw.rank == 0,
        stratum=joined(lambda part: part.stratum),
        calipers=[Caliper(values, width) for values, width in zip(calipers.T.copy(), whole.widths, strict=True)],
        scale=Scale(whole.dated, joined(lambda part: part.zero)),
    )
    counts = {}
    if measured := [tally for _, tally in results if tally]:
        links = reduce(Links.plus, (links for links, _ in measured)).with_strangers(whole.strays["measurements"])
        counts = links.report() | {"not_in_a_set": sum(outside for _, outside in measured)}
    ids, values = (
        pl.concat(part.ids.cast(whole.id_type) for part in parts),
        concat_frames([part.values for part in parts]),
    )
    windows, future = _added([part.short_windows for part in parts]), _added([part.future_dates for part in parts])
    has_row = joined(lambda part: part.has_row)
    return Members(draw, ids[back], spells, values[back] if values.width else values, has_row, counts, windows, future)


def _look_up(
    draws: Draw, edges: Integers, k: int, inputs: Inputs, population: Population
) -> tuple[_ShardMembers | None, tuple[Links, int] | None]:
    """Give shard k's members, if it has any. With [measurements], also count its rows, and those in no set."""
    members, part = members_of(population.cohort, draws.take(np.arange(edges[k], edges[k + 1]))), None
    spells, counts = members.spells, {}
    if len(members.ids):
        members = look_up(inputs.study, population, members)
        person, counts = np.unique(spells.person, return_inverse=True)[1], members.measurement_counts
        calipers = np.column_stack([np.empty((len(person), 0)), *(caliper.values for caliper in spells.calipers)])
        place = (person, spells.stratum, calipers, spells.scale.zero)
        part = _ShardMembers(
            members.ids, members.values, *place, members.has_row, members.short_windows, members.future_dates
        )
    if inputs.measurements is None or population.read_measurements is None:
        return part, None
    counts = counts or population.read_measurements([], spells.person)[2]
    return part, (inputs.measurements.table.tally, counts["not_in_a_set"])


def _added(parts: Sequence[Affected]) -> Affected:
    return {key: {kind: sum(part[key][kind] for part in parts) for kind in kinds} for key, kinds in parts[0].items()}


def audit_in_shards(shards: Shards, study: Study, sets: pl.DataFrame, values: pl.DataFrame) -> Audit:
    """Members go to the shards of their ids, and not of the draw's say-so. `values` has theirs by their own names."""
    sampling, whole = study.sampling, shards.whole
    sample = sample_of(study, sets, whole.dated, np.zeros(0, np.int32), [])
    leads = np.flatnonzero(run_starts(sets["set_id"].to_numpy()))
    claimed = sets.select("set_id", "set_time", "n_at_risk")[leads]
    matched = values.select(dict.fromkeys([*sampling.match, *sampling.caliper]).keys())
    chosen = sets_to_count(claimed["n_at_risk"].to_numpy(), int(whole.spells.sum()), study)
    shard = shard_of(sets["person_id"], shards.task_spec.shards)
    task = partial(
        _judge, sets, shard, claimed, matched[leads] if matched.width else matched, chosen, shards.task_spec.shards
    )
    result = shards.engine.total(shards.kept, shards.resumed(task), _both)
    assert result.value is not None
    return judge_whole(study, sample, result.value)


def _judge(
    sets: pl.DataFrame,
    numbers: Integers,
    claimed: pl.DataFrame,
    matched: pl.DataFrame,
    chosen: Integers,
    shards: int,
    k: int,
    inputs: Inputs,
    population: Population,
) -> Verdicts:
    dated, positions = population.cohort.spells.scale.dated, np.flatnonzero(numbers == k)
    sample = own_sample(inputs, sets[positions], dated)
    return judge_part(evidence_of(inputs, population), sample, positions, claimed, matched, chosen, shards)


def _both(one: TaskResult[Verdicts | None], other: TaskResult[Verdicts | None]) -> TaskResult[Verdicts | None]:
    return one if other.value is None else other if one.value is None else TaskResult(one.value.plus(other.value), [])
