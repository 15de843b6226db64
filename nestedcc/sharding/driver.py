"""Implement the backend for a cohort in shards of people. It runs on the driver, and submits tasks to an engine."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.members import Members
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.auditing.audit import Audit
from nestedcc.core.diagnostics import collect_warnings
from nestedcc.core.errors import InputError
from nestedcc.core.memory import GB
from nestedcc.pipeline.adopted_sets import with_one_control
from nestedcc.pipeline.inputs import Inputs
from nestedcc.records.linked import ROW_NUMBER
from nestedcc.sampling.draw import Draw, check_size
from nestedcc.sharding.drawing import draw_in_shards
from nestedcc.sharding.engines import Dataset, Engine
from nestedcc.sharding.existing_sets import find_in_shards
from nestedcc.sharding.fitting import ShardedCohortModel
from nestedcc.sharding.members import ShardedCohort, audit_in_shards, members_in_shards
from nestedcc.sharding.memory_plan import MemoryPlan
from nestedcc.sharding.merging import merge_summaries, values_of
from nestedcc.sharding.partitioning import ShardedTable
from nestedcc.sharding.shard import TaskSpec, prepare
from nestedcc.study.designs import DESIGNS
from nestedcc.study.schema import Study, estimators_of, file_options

# The memory for a Spark task if no limit is given, and the most for any shard, whose state must fit a 2 GB Java array.
_TASK_BYTES, _LARGEST_SHARD = 2 * GB, 6 * GB
_LARGEST_BUFFER = 100_000_000


def unsupported(study: Study) -> str | None:
    """Name the first feature of the study that shards do not support, or return None if they support them all."""
    sampling = study.sampling
    features = {
        f'design = "{sampling.design}"': not DESIGNS[sampling.design].in_shards,
        'controls = "all"': sampling.controls == "all",
        f'id = "{ROW_NUMBER}"': study.cohort.id == ROW_NUMBER,
        "an id that is computed under [columns]": study.cohort.id in study.columns,
    }
    for name, estimator in estimators_of(study).items():
        features[f'estimator = "{study.models[name].estimator}" (models.{name})'] = not estimator.in_shards
    features |= {f"models.{name}.risk": model.risk is not None for name, model in study.models.items()}
    return next((name for name, is_used in features.items() if is_used), None)


class ShardedBackend:
    """A `Backend` that holds the cohort in shards. See `Backend` for what each method does.

    On Spark, the memory `limit` applies to one task.
    """

    def __init__(
        self, engine: Engine, inputs: Inputs, tables: Mapping[str, ShardedTable], plan: MemoryPlan, limit: int | None
    ) -> None:
        self.inputs, self._engine, self._tables, self._plan = inputs, engine, tables, plan
        is_local = engine.name == "local"
        size = _TASK_BYTES if limit is None else plan.shard_bytes(limit) * (1 if is_local else 3)
        self._shard_bytes, self._limit = min(size, _LARGEST_SHARD), limit if is_local else None
        self._spec = _task_spec(inputs, tables, plan.shard_count(self._shard_bytes, engine.min_shards))
        self._all_cases: Draw | None = None

    def read(self) -> Dataset:
        _check_names(self._spec)
        buffer_bytes = min(self._shard_bytes / 8, _LARGEST_BUFFER)
        return self._engine.partition(list(self._tables.values()), self._spec.shards, buffer_bytes)

    def follow_up(self, tables: Dataset) -> ShardedCohort:
        states, results = self._engine.persist(tables, partial(prepare, self._spec), "shard")
        self._engine.unpersist(tables)
        return ShardedCohort(self._engine, states, self._spec, merge_summaries(self.inputs, values_of(results)))

    def draw(self, cohort: ShardedCohort) -> Draw:
        engine, study, summary, plan = self._engine, self.inputs.study, cohort.summary, self._plan
        stored = self.inputs.stored_sets
        sampling = with_one_control(study.sampling) if stored else study.sampling
        set_size = 1 + sampling.reserves + int(sampling.controls or 0)
        members = int((summary.cases * summary.spells.clip(max=min(set_size, 2**31))).sum())
        members += stored.sets.height if stored else 0
        check_size(members, study.sampling)
        if self._limit is not None:
            plan.check_draw(self._limit, members, int(summary.spells[summary.cases > 0].max()))
            engine.is_serial = not plan.has_room_for_two(self._limit, members)
        max_spells = min(self._shard_bytes / plan.spell_bytes, summary.spells.sum() / max(engine.min_shards, 2) + 1)
        draw = draw_in_shards(engine, cohort.states, summary, sampling, study.seed, int(max_spells))
        if stored is None:
            return draw
        self._all_cases = draw.take(np.flatnonzero(draw.rank == 0))
        return find_in_shards(cohort, stored, study.sampling, self._all_cases)

    def look_up(self, cohort: ShardedCohort, draw: Draw) -> Members:
        return members_in_shards(cohort, draw)

    def prepare_audit(self, cohort: ShardedCohort) -> AbstractContextManager[object]:
        return nullcontext()

    def start_audit(self, cohort: ShardedCohort, members: Members, sets: pl.DataFrame) -> Callable[[], Audit]:
        # The audit needs the engine, so it cannot run at the same time as the fits.
        return partial(audit_in_shards, cohort, self.inputs.study, sets, members.values)

    def is_large(self, cohort: ShardedCohort) -> bool:
        return False

    def cohort_model(self, cohort: ShardedCohort, members: Members, spec: ModelSpec) -> ShardedCohortModel:
        limit, can_be_split = self._limit, self._spec.shards >= self._plan.min_shards
        budget = self._plan.shard_budget(limit) if limit and can_be_split else None
        if self._all_cases is not None:
            # The cohort fit needs every case, including those who have no stored set.
            with collect_warnings(log=False):
                members = members_in_shards(cohort, self._all_cases)
        return ShardedCohortModel(spec, cohort, members, budget)

    def other_cases(self, cohort: ShardedCohort, members: Members) -> pl.Series:
        return members.ids.clear()

    def manifest_entries(self, cohort: ShardedCohort) -> dict[str, Any]:
        engine = {"name": self._engine.name, "shards": self._spec.shards}
        return {"tables": cohort.summary.tables, "reading": cohort.summary.reading_notes, "engine": engine}


def _check_names(task_spec: TaskSpec) -> None:
    """Read the study from empty tables, so that a misspelt name is reported before the slow partitioning."""
    try:
        with collect_warnings(log=False):
            task_spec.inputs({}).read()
    except InputError as error:
        if error.problems[0].code != "no_rows":
            raise


def _task_spec(inputs: Inputs, tables: Mapping[str, ShardedTable], shards: int) -> TaskSpec:
    """Describe the study for the tasks.

    Code lists and look-up tables are read and included here, because an executor may not have access to their files.
    """
    keys: dict[str, Any] = inputs.study.model_dump()
    keys["tables"] = {name: table for name, table in keys["tables"].items() if f"tables.{name}" in tables}
    options = file_options(inputs.study)
    preloaded = {**options.preloaded, **inputs.table.registry.load_look_ups(), "sampling.sets": None}
    return TaskSpec(
        keys=keys,
        reading={"version": options.version, "in_digits": options.in_digits, "preloaded": preloaded},
        homes={key: table.home for key, table in tables.items()},
        empty_tables={key: table.empty_partition() for key, table in tables.items()},
        fits_models=inputs.fits_models,
        shards=shards,
    )
