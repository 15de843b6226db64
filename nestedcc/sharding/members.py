"""Look up each member's values in the member's own shard, and audit the sets shard by shard."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from nestedcc.analysis.members import Members, look_up, members_of
from nestedcc.analysis.population import Population
from nestedcc.auditing.audit import Audit
from nestedcc.auditing.sharded import ShardAudit, audit_shard, combine_audits, sets_to_count
from nestedcc.cohort.attrition import Step
from nestedcc.cohort.matching import Caliper
from nestedcc.cohort.spells import Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Flags, Floats, Integers, inverse, offsets, run_starts, stable_order
from nestedcc.exposures.look_back import Affected
from nestedcc.pipeline.audit import audit_sample, evidence_of, sample_of
from nestedcc.pipeline.inputs import Inputs
from nestedcc.records.linking import Links
from nestedcc.sampling.draw import Draw
from nestedcc.sharding.engines import Dataset, Engine, Task
from nestedcc.sharding.merging import CohortSummary, concat_frames, values_of
from nestedcc.sharding.partitioning import shard_of
from nestedcc.sharding.shard import TaskResult, TaskSpec, Value, run_on_shard
from nestedcc.study.schema import Study


@dataclass(frozen=True)
class ShardedCohort:
    """A cohort in shards, after its follow-up has been built.

    Attributes:
        engine: The engine that holds the shards.
        states: Each shard's `ShardState`, or None for a shard in which no one is at risk.
        task_spec: The description of the study that every task receives.
        summary: What the driver knows of the whole cohort.
    """

    engine: Engine
    states: Dataset
    task_spec: TaskSpec
    summary: CohortSummary

    @property
    def attrition(self) -> list[Step]:
        return self.summary.steps

    def as_task(self, function: Callable[[int, Inputs, Population], Value]) -> Task[TaskResult[Value | None]]:
        """Wrap a function of a shard's number, inputs and population as a task that runs on `states`."""
        return partial(run_on_shard, self.task_spec, self.summary.global_state, function)


class _ShardMembers(NamedTuple):
    """The parts of one shard's `Members` that the driver needs."""

    ids: pl.Series
    values: pl.DataFrame
    person: Integers
    stratum: Integers
    calipers: Floats
    zero: Floats | None
    has_row: Flags | None
    short_windows: Affected
    future_dates: Affected


def members_in_shards(shards: ShardedCohort, draw: Draw) -> Members:
    """Look up each member's values in the member's own shard, and return them in the order of the draw.

    In the result, each member's spell is only the instant of the set's time.
    """
    summary, shard = shards.summary, draw.members >> 32
    order, edges = stable_order(shard), offsets(np.bincount(shard, minlength=shards.task_spec.shards))
    task = partial(_look_up, replace(draw, members=(draw.members & 0xFFFFFFFF).astype(np.int32)).take(order), edges)
    results = list(filter(None, values_of(shards.engine.collect(shards.states, shards.as_task(task), "shard"))))
    parts, back = [part for part, _ in results if part], inverse(order)
    del task, shard, order

    def gather(get: Callable[[_ShardMembers], Any]) -> Any:
        return None if get(parts[0]) is None else np.concatenate([get(part) for part in parts])[back]

    calipers = gather(lambda part: part.calipers)
    # Each shard numbers its own people from 0.
    starts = offsets(np.array([part.person.max() + 1 for part in parts]))
    spells = Spells(
        row=np.arange(len(back), dtype=np.int32),
        person=np.concatenate([part.person + first for part, first in zip(parts, starts, strict=False)])[back],
        start=draw.time,
        stop=draw.time,
        on_entry=np.ones(len(back), np.bool_),
        is_case=draw.rank == 0,
        stratum=gather(lambda part: part.stratum),
        calipers=[Caliper(values, width) for values, width in zip(calipers.T.copy(), summary.widths, strict=True)],
        scale=Scale(summary.dated, gather(lambda part: part.zero)),
    )
    counts = {}
    if measured := [tally for _, tally in results if tally]:
        links = reduce(Links.plus, (links for links, _ in measured))
        counts = links.with_unknown_ids(summary.unlinked_rows["measurements"]).report()
        counts["not_in_a_set"] = sum(outside for _, outside in measured)
    ids = pl.concat(part.ids.cast(summary.id_type) for part in parts)[back]
    values = concat_frames([part.values for part in parts])
    windows = _add_counts([part.short_windows for part in parts])
    future = _add_counts([part.future_dates for part in parts])
    has_row = gather(lambda part: part.has_row)
    return Members(draw, ids, spells, values[back] if values.width else values, has_row, counts, windows, future)


def _look_up(
    draws: Draw, edges: Integers, k: int, inputs: Inputs, population: Population
) -> tuple[_ShardMembers | None, tuple[Links, int] | None]:
    """Return shard k's members, if it has any, and its counts of [measurements], if the study has that table.

    The counts say how the shard's rows were linked, and how many belong to people in no set. The shard's members are
    those of `draws` from `edges[k]` up to `edges[k + 1]`.
    """
    members, part = members_of(population.cohort, draws.take(np.arange(edges[k], edges[k + 1]))), None
    spells, counts = members.spells, {}
    if len(members.ids):
        members = look_up(inputs.study, population, members)
        person, counts = np.unique(spells.person, return_inverse=True)[1], members.measurement_counts
        calipers = np.column_stack([np.empty((len(person), 0)), *(caliper.values for caliper in spells.calipers)])
        matching = (person, spells.stratum, calipers, spells.scale.zero)
        look_back = (members.short_windows, members.future_dates)
        part = _ShardMembers(members.ids, members.values, *matching, members.has_row, *look_back)
    if inputs.measurements is None or population.read_measurements is None:
        return part, None
    counts = counts or population.read_measurements([], spells.person)[2]
    return part, (inputs.measurements.table.tally, counts["not_in_a_set"])


def _add_counts(parts: Sequence[Affected]) -> Affected:
    """Add up the shards' counts of affected members."""
    keys = dict.fromkeys(key for part in parts for key in part)
    kinds = ("cases", "controls")
    return {key: {kind: sum(part[key][kind] for part in parts if key in part) for kind in kinds} for key in keys}


def audit_in_shards(shards: ShardedCohort, study: Study, sets: pl.DataFrame, values: pl.DataFrame) -> Audit:
    """Audit the sets, with each shard checking its own members and counting its own people at risk.

    Each member is sent to the shard that the id belongs to, and not to the one that the draw names, so that the audit
    does not rely on the draw. `values` has the members' values under their original column names.
    """
    sampling, summary = study.sampling, shards.summary
    sample = sample_of(study, sets, summary.dated, np.zeros(0, np.int32), [])
    # The shards need sets that are numbered without gaps, which stored sets may have.
    sets = sets.with_columns(pl.col("set_id").rank("dense").cast(pl.Int64))
    first_rows = np.flatnonzero(run_starts(sets["set_id"].to_numpy()))
    claimed = sets.select("set_id", "set_time", "n_at_risk")[first_rows]
    matched = values.select(dict.fromkeys([*sampling.match, *sampling.caliper]).keys())
    chosen = sets_to_count(claimed["n_at_risk"].to_numpy(), int(summary.spells.sum()), study)
    matched, count = matched[first_rows] if matched.width else matched, shards.task_spec.shards
    task = partial(_audit_shard, sets, shard_of(sets["person_id"], count), claimed, matched, chosen, count)
    result = shards.engine.map_reduce(shards.states, shards.as_task(task), _merge_verdicts)
    assert result.value is not None
    return combine_audits(study, sample, result.value)


def _audit_shard(
    sets: pl.DataFrame,
    member_shards: Integers,
    claimed: pl.DataFrame,
    matched: pl.DataFrame,
    chosen: Integers,
    shards: int,
    k: int,
    inputs: Inputs,
    population: Population,
) -> ShardAudit:
    """Run shard k's part of the audit.

    `claimed` has each set's time and number at risk, and `matched` its matching values. `chosen` lists the sets whose
    risk sets are counted again.
    """
    dated, positions = population.cohort.spells.scale.dated, np.flatnonzero(member_shards == k)
    sample = audit_sample(inputs, sets[positions], dated)
    return audit_shard(evidence_of(inputs, population), sample, positions, claimed, matched, chosen, shards)


def _merge_verdicts(
    left: TaskResult[ShardAudit | None], right: TaskResult[ShardAudit | None]
) -> TaskResult[ShardAudit | None]:
    """Combine the audit results of two shards. A shard in which no one is at risk has none."""
    if left.value is None or right.value is None:
        return left if right.value is None else right
    return TaskResult(left.value.plus(right.value), [])
