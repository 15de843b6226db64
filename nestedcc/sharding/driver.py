"""The backend that holds a cohort in shards of people. It runs on the driver, and gives tasks to an engine."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import polars as pl

from nestedcc.analysis.members import Members
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.auditing.audit import Audit
from nestedcc.core.diagnostics import collect_warnings
from nestedcc.core.errors import InputError
from nestedcc.core.memory import GB
from nestedcc.pipeline.inputs import Inputs
from nestedcc.records.linked import ROW_NUMBER
from nestedcc.sampling.draw import Draw, check_size
from nestedcc.sharding.drawing import draw_in_shards
from nestedcc.sharding.engines import Engine, Kept
from nestedcc.sharding.fitting import ShardedCohortModel
from nestedcc.sharding.members import Shards, audit_in_shards, members_in_shards
from nestedcc.sharding.memory_plan import MemoryPlan
from nestedcc.sharding.merging import merge_summaries, values_of
from nestedcc.sharding.partitioning import ShardedTable
from nestedcc.sharding.shard import TaskSpec, prepare
from nestedcc.study.designs import DESIGNS
from nestedcc.study.schema import Study, estimators_of, reading_of

# On Spark, without a limit. A shard's state must also fit in one Java array, of 2 GB.
_TASK_BYTES, _LARGEST_SHARD = 2 * GB, 6 * GB
_LARGEST_BUFFER = 100_000_000


def unsupported(study: Study) -> str | None:
    """The first thing in the study that shards cannot do, by its name."""
    sampling, models, estimators = study.sampling, study.models.items(), estimators_of(study)
    found = {
        "sampling.sets": sampling.sets is not None,
        f'design = "{sampling.design}"': not DESIGNS[sampling.design].in_shards,
        'controls = "all"': sampling.controls == "all",
        f'id = "{ROW_NUMBER}"': study.cohort.id == ROW_NUMBER,
        "an id that is computed under [columns]": study.cohort.id in study.columns,
        **{
            f'estimator = "{model.estimator}" (models.{name})': not estimators[name].in_shards for name, model in models
        },
        **{f"models.{name}.risk": model.risk is not None for name, model in models},
    }
    return next((name for name, is_used in found.items() if is_used), None)


class ShardedBackend:
    """See `Backend` for what each method does. On Spark, the `limit` on memory is that of one task."""

    def __init__(
        self, engine: Engine, inputs: Inputs, tables: Mapping[str, ShardedTable], plan: MemoryPlan, limit: int | None
    ) -> None:
        self.inputs, self._engine, self._tables, self._plan = inputs, engine, tables, plan
        is_local = engine.name == "local"
        size = _TASK_BYTES if limit is None else plan.shard_bytes(limit) * (1 if is_local else 3)
        self._shard_bytes, self._limit = min(size, _LARGEST_SHARD), limit if is_local else None
        self._spec = _task_spec(inputs, tables, plan.shards(self._shard_bytes, engine.fewest_shards))

    def read(self) -> Kept:
        _check_names(self._spec)
        buffer_bytes = min(self._shard_bytes / 8, _LARGEST_BUFFER)
        return self._engine.deal(list(self._tables.values()), self._spec.shards, buffer_bytes)

    def follow_up(self, tables: Kept) -> Shards:
        kept, results = self._engine.keep(tables, partial(prepare, self._spec), "shard")
        self._engine.forget(tables)
        return Shards(self._engine, kept, self._spec, merge_summaries(self.inputs, values_of(results)))

    def draw(self, cohort: Shards) -> Draw:
        engine, study, whole, plan = self._engine, self.inputs.study, cohort.whole, self._plan
        set_size = 1 + study.sampling.reserves + int(study.sampling.controls or 0)
        members = int((whole.cases * whole.spells.clip(max=min(set_size, 2**31))).sum())
        check_size(members, study.sampling)
        if self._limit is not None:
            plan.check_draw(self._limit, members, int(whole.spells[whole.cases > 0].max()))
            engine.in_turns = not plan.has_room_for_two(self._limit, members)
        most_spells = min(self._shard_bytes / plan.spell, whole.spells.sum() / max(engine.fewest_shards, 2) + 1)
        return draw_in_shards(engine, cohort.kept, whole, study.sampling, study.seed, int(most_spells))

    def look_up(self, cohort: Shards, draw: Draw) -> Members:
        return members_in_shards(cohort, draw)

    def prepare_audit(self, cohort: Shards) -> AbstractContextManager[object]:
        return nullcontext()

    def start_audit(self, cohort: Shards, members: Members, sets: pl.DataFrame) -> Callable[[], Audit]:
        # The audit needs the engine, so it cannot run beside the fits.
        return partial(audit_in_shards, cohort, self.inputs.study, sets, members.values)

    def is_large(self, cohort: Shards) -> bool:
        return False

    def cohort_model(self, cohort: Shards, members: Members, spec: ModelSpec) -> ShardedCohortModel:
        limit, can_be_split = self._limit, self._spec.shards >= self._plan.fewest
        return ShardedCohortModel(
            spec, cohort, members, self._plan.in_a_shard(limit) if limit and can_be_split else None
        )

    def other_cases(self, cohort: Shards, members: Members) -> pl.Series:
        return members.ids.clear()

    def manifest_entries(self, cohort: Shards) -> dict[str, Any]:
        engine = {"name": self._engine.name, "shards": self._spec.shards}
        return {"tables": cohort.whole.tables, "reading": cohort.whole.notes, "engine": engine}


def _check_names(task_spec: TaskSpec) -> None:
    """On tables without rows, so that a slip of the pen does not show only after the dealing."""
    try:
        with collect_warnings(log=False):
            task_spec.inputs({}).read()
    except InputError as error:
        if error.problems[0].code != "no_rows":
            raise


def _task_spec(inputs: Inputs, tables: Mapping[str, ShardedTable], shards: int) -> TaskSpec:
    """With the lists of codes written out, since an executor may not see their files."""
    keys: dict[str, Any] = inputs.study.model_dump()
    keys["tables"] = {name: own for name, own in keys["tables"].items() if f"tables.{name}" in tables}
    outcome = keys["outcome"] or {"sources": ()}
    choices = {
        **{f"{heading}.{name}": own for heading in ("dates", "exposures") for name, own in keys[heading].items()},
        **{f"exclude[{k}]": own for k, own in enumerate(keys["exclude"], 1)},
        **{f"outcome.sources[{k}]": own for k, own in enumerate(outcome["sources"], 1)},
        "outcome": outcome,
    }
    for key, codes in inputs.table.registry.codes.items():
        choices[key]["codes"] = codes
    options = reading_of(inputs.study)
    return TaskSpec(
        keys=keys,
        reading={"version": options.version, "in_digits": options.in_digits},
        homes={key: table.home for key, table in tables.items()},
        likenesses={key: table.likeness() for key, table in tables.items()},
        is_run=inputs.fits_models,
        shards=shards,
    )
