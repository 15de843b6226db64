"""Find stored or adopted sets in a cohort that is in shards."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from nestedcc.analysis.population import Population
from nestedcc.cohort.spells import Spells, concat_spells
from nestedcc.core.arrays import Integers, offsets
from nestedcc.pipeline.adopted_sets import AdoptedSets, sizes_of_risk_sets
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.stored_sets import ExistingSets
from nestedcc.sampling.draw import Draw
from nestedcc.sampling.stored import find_in_risk_sets
from nestedcc.sharding.members import ShardedCohort
from nestedcc.sharding.merging import values_of
from nestedcc.sharding.partitioning import shard_of
from nestedcc.study.sampling_keys import Sampling


def find_in_shards(shards: ShardedCohort, stored: ExistingSets, sampling: Sampling, all_cases: Draw) -> Draw:
    """Collect the members' spells on the driver, and find the sets among them as in a cohort that is in memory.

    `all_cases` is a draw that lists every case. Members are identified as in the result of `draw_in_shards`.
    """
    ids = stored.sets["person_id"]
    shard = shard_of(ids, shards.task_spec.shards)
    results = values_of(shards.engine.collect(shards.states, shards.as_task(partial(_spells_of, ids, shard)), "shard"))
    parts = [(k, *result) for k, result in enumerate(results) if result is not None]
    # Each shard numbers its own people from 0.
    firsts, person = (
        offsets(np.array([numbers.max(initial=0) + 1 for _, numbers, _, _ in parts])),
        np.full(len(ids), -1),
    )
    for first, (k, numbers, _, _) in zip(firsts, parts, strict=False):
        person[shard == k] = np.where(numbers < 0, -1, numbers + first)
    location = np.concatenate([(k << 32) + rows for k, _, rows, _ in parts])
    spells = concat_spells(
        [replace(one, person=one.person + first) for first, (*_, one) in zip(firsts, parts, strict=False)]
    )
    if isinstance(stored, AdoptedSets):
        draw = stored.find(person, spells, sampling, lambda cases: sizes_of_risk_sets(all_cases, location[cases]))
    else:
        draw = find_in_risk_sets(stored.sets, person, spells, sampling)
    return replace(draw, members=location[draw.members])


def _spells_of(
    ids: pl.Series, shard: Integers, k: int, inputs: Inputs, population: Population
) -> tuple[Integers, Integers, Spells]:
    """Return the person number of each member in shard k, and the positions and the content of their spells."""
    person, spells = inputs.table.linker.link(ids.filter(shard == k)), population.cohort.spells
    rows = np.flatnonzero(np.isin(spells.person, person))
    return person, rows, spells.take(rows)
