"""Choose where a study runs: whole in memory, in shards within a limit on memory, or on Spark."""

import gc
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from nestedcc.analysis.results import StudyResults
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.core.memory import OverBudget, as_size, peak, release, within
from nestedcc.pipeline.backend import Backend
from nestedcc.pipeline.in_memory import InMemoryBackend
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.pipeline import Pipeline
from nestedcc.pipeline.stored_sets import StoredSets
from nestedcc.store.input_paths import SPARK_FRAME
from nestedcc.store.outputs import OutputOptions
from nestedcc.study.schema import Study, as_study, read_as

# Given any stored sets and the hash of the draw, it may refuse to go on.
CheckDraw: TypeAlias = Callable[[StoredSets | None, str], None]


@dataclass(frozen=True)
class ExecutionOptions:
    """The options that change how a study is run, and not its results."""

    threads: int | None = None
    memory: int | None = None
    engine: str = "local"
    master: str | None = None
    scratch: Path | None = None

    def __post_init__(self) -> None:
        if self.engine not in ("local", "spark"):
            raise InputError(f'engine is {self.engine!r}. Give "local" or "spark".')
        if self.master is not None and self.engine != "spark":
            raise InputError("master names a Spark cluster, and so needs the engine spark. Add that, or leave it out.")


def run_pipeline(
    study: Study, options: OutputOptions, execution: ExecutionOptions, check_draw: CheckDraw
) -> StudyResults:
    """Run every stage of a study, on the backend that the options and the study's size call for."""
    open_inputs = partial(Inputs, study, fits_models=options.command == "run", measured=options.command == "run")
    inputs, limit = open_inputs(), execution.memory

    def run_on(backend: Backend[Any, Any]) -> StudyResults:
        return Pipeline(backend).results(options, partial(check_draw, inputs.stored_sets))

    if execution.engine == "local" and limit is None:
        return run_on(InMemoryBackend(inputs))

    from nestedcc.sharding import driver, local, memory_plan, partitioning, spark

    lacking, tables = driver.unsupported(inputs.study), partitioning.tables_to_partition(inputs)
    if execution.engine == "spark":
        if lacking:
            raise InputError(f"The engine spark does not support {lacking}. Use the local engine, or do without it.")
        spark.check_tables(list(tables.values()))
    plan, peak_before = memory_plan.plan_memory(inputs, tables), peak()
    if limit is None or execution.engine == "spark":
        plan.check_enough(limit or 2**62)
        with spark.spark_engine(execution.master, execution.scratch) as cluster:
            return run_on(driver.ShardedBackend(cluster, inputs, tables, plan, limit))

    results, needed_whole = None, plan.for_whole
    if budget := plan.whole(limit):
        try:
            with within(budget):
                results = run_on(InMemoryBackend(inputs))
        except OverBudget as error:
            needed_whole, inputs = error.needed, open_inputs()
    while results is None:
        # The traceback of an attempt that was given up holds its arrays in a cycle.
        gc.collect()
        release()
        if lacking:
            raise OverBudget(needed_whole, limit, f", since shards do not support {lacking}")
        plan.check_enough(limit, needed_whole)
        try:
            with local.local_engine(execution.scratch) as engine:
                results = run_on(driver.ShardedBackend(engine, inputs, tables, plan, limit))
        except memory_plan.TooFewShards as error:
            plan = replace(plan, fewest=error.shards)
    if peak() > max(peak_before, limit):
        warn("memory_exceeded", "Its results are correct.", size=as_size(peak()))
    return results


def with_frames(given: Any, seed: int | None, execution: ExecutionOptions) -> Study:
    """A study from any of its forms, of which a dict may hold Spark DataFrames."""
    keys, frames = _spark_frames(given) if isinstance(given, Mapping) and "pyspark" in sys.modules else (given, {})
    if not frames:
        return as_study(given, seed)
    if execution.engine != "spark":
        raise InputError(f'{next(iter(frames))} is a Spark DataFrame. Add engine="spark", or give a path.')
    from nestedcc.sharding.spark import SparkTable

    return read_as(as_study(keys, seed), sources={home: SparkTable(frame) for home, frame in frames.items()})


def _spark_frames(keys: Any, place: str = "") -> tuple[Any, dict[str, Any]]:
    """A study's keys without the Spark DataFrames that stand for paths; and those, by where they stood."""
    if isinstance(keys, list | tuple):
        parts = [_spark_frames(own, f"{place}[{k}]") for k, own in enumerate(keys, 1)]
        return [own for own, _ in parts], {home: frame for _, frames in parts for home, frame in frames.items()}
    if not isinstance(keys, Mapping):
        return keys, {}
    if type(keys.get("path")).__module__.startswith("pyspark"):
        rest, frames = _spark_frames({**keys, "path": SPARK_FRAME}, place)
        return rest, frames | {place if place.endswith("]") else f"[{place}]": keys["path"]}
    named = {name: _spark_frames(own, f"{place}.{name}".lstrip(".")) for name, own in keys.items()}
    return {name: own for name, (own, _) in named.items()}, {
        home: frame for _, frames in named.values() for home, frame in frames.items()
    }
