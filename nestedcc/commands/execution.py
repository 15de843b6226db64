"""Choose how to run a study: entirely in memory, in shards within a memory limit, or on Spark."""

import gc
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from nestedcc.analysis.members import Members
from nestedcc.analysis.results import StudyResults
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.core.memory import OverBudget, as_size, peak_memory, release_memory, use_budget
from nestedcc.pipeline.backend import Backend
from nestedcc.pipeline.in_memory import InMemoryBackend
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.matched import MatchedPipeline
from nestedcc.pipeline.matched_file import MatchedInputs
from nestedcc.pipeline.pipeline import Pipeline
from nestedcc.pipeline.stored_sets import ExistingSets
from nestedcc.store.input_paths import SPARK_FRAME
from nestedcc.store.outputs import OutputOptions
from nestedcc.study.schema import AnyStudy, MatchedStudy, as_study, with_cohort, with_file_options

# This receives any stored sets, the hash of the draw and its members. It raises an InputError to stop the run.
CheckDraw: TypeAlias = Callable[[ExistingSets | None, str, Members], None]


@dataclass(frozen=True)
class ExecutionOptions:
    """The options that change how a study is run, but not its results.

    Attributes:
        threads: The number of threads, or None for all cores.
        memory: The memory limit in bytes, or None for no limit. On Spark, it applies to one task.
        engine: "local" or "spark".
        master: The Spark master to connect to.
        scratch: The folder for temporary files.
    """

    threads: int | None = None
    memory: int | None = None
    engine: str = "local"
    master: str | None = None
    scratch: Path | None = None

    def __post_init__(self) -> None:
        if self.engine not in ("local", "spark"):
            raise InputError(f'engine is {self.engine!r}. Give "local" or "spark".')
        if self.master is not None and self.engine != "spark":
            raise InputError("master names a Spark cluster, so it needs the engine spark. Add that, or remove master.")


def open_inputs(study: AnyStudy, options: OutputOptions, execution: ExecutionOptions) -> Inputs | MatchedInputs:
    """Open a study's tables, and check every name that it uses. No rows are read yet."""
    if isinstance(study, MatchedStudy) and options.command == "run" and execution.engine == "local":
        return MatchedInputs(study)
    study = with_cohort(study, "nestedcc sample" if options.command == "sample" else "The engine spark")
    return Inputs(study, fits_models=options.command == "run", measured=options.command == "run")


def run_pipeline(
    opened: Inputs | MatchedInputs, options: OutputOptions, execution: ExecutionOptions, check_draw: CheckDraw
) -> StudyResults:
    """Run every stage of a study, on the backend that suits the options and the size of the study.

    With a memory limit, the study is first tried without shards if it may fit. If it does not, it is run in shards, and
    again in more shards if a model matrix turns out to be too large.
    """
    if isinstance(opened, MatchedInputs):
        # All the members are in memory on any backend, so shards would save nothing.
        peak_before, of_sets = peak_memory(), MatchedPipeline(opened).results(options, partial(check_draw, None))
        _warn_if_over(execution.memory, peak_before)
        return of_sets
    inputs, limit = opened, execution.memory

    def run_on(backend: Backend[Any, Any]) -> StudyResults:
        return Pipeline(backend).results(options, partial(check_draw, inputs.stored_sets))

    if execution.engine == "local" and limit is None:
        return run_on(InMemoryBackend(inputs))

    from nestedcc.sharding import driver, local, memory_plan, partitioning, spark

    feature, tables = driver.unsupported(inputs.study), partitioning.tables_to_partition(inputs)
    if execution.engine == "spark":
        if feature:
            raise InputError(f"The engine spark does not support {feature}. Use the local engine, or do without it.")
        spark.check_tables(list(tables.values()))
    # Only the executors can read a Spark DataFrame.
    readable = [key for key, table in tables.items() if not isinstance(table.source, spark.SparkTable)]
    peak_before = peak_memory()
    plan = memory_plan.plan_memory(inputs, tables, inputs.table.registry.count_listed(readable))
    if limit is None or execution.engine == "spark":
        plan.check_enough(limit or 2**62)
        with spark.spark_engine(execution.master, execution.scratch) as cluster:
            return run_on(driver.ShardedBackend(cluster, inputs, tables, plan, limit))

    results, needed_unsharded = None, plan.unsharded_bytes
    if budget := plan.unsharded_budget(limit):
        try:
            with use_budget(budget):
                results = run_on(InMemoryBackend(inputs))
        except OverBudget as error:
            needed_unsharded = error.needed
            inputs.reopen()
    while results is None:
        # The traceback of a failed attempt keeps its arrays alive in a reference cycle.
        gc.collect()
        release_memory()
        if feature:
            raise OverBudget(needed_unsharded, limit, f", since shards do not support {feature}")
        plan.check_enough(limit, needed_unsharded)
        try:
            with local.local_engine(execution.scratch) as engine:
                results = run_on(driver.ShardedBackend(engine, inputs, tables, plan, limit))
        except memory_plan.TooFewShards as error:
            plan = replace(plan, min_shards=error.shards)
    _warn_if_over(limit, peak_before)
    return results


def _warn_if_over(limit: int | None, peak_before: int) -> None:
    """Warn if the study has taken the process past the limit on memory."""
    if limit is not None and peak_memory() > max(peak_before, limit):
        warn("memory_exceeded", "Its results are correct.", size=as_size(peak_memory()))


def study_with_frames(source: Any, seed: int | None, execution: ExecutionOptions) -> AnyStudy:
    """Convert a path, a dict or a Study to a Study. A dict may have Spark DataFrames in place of paths."""
    frames: dict[str, Any] = {}
    keys = _take_frames(source, frames) if isinstance(source, Mapping) and "pyspark" in sys.modules else source
    if not frames:
        return as_study(source, seed)
    if execution.engine != "spark":
        raise InputError(f'{next(iter(frames))} is a Spark DataFrame. Add engine="spark", or give a path.')
    from nestedcc.sharding.spark import SparkTable

    return with_file_options(as_study(keys, seed), sources={home: SparkTable(frame) for home, frame in frames.items()})


def _take_frames(keys: Any, frames: dict[str, Any], location: str = "") -> Any:
    """Return a study's nested keys with a placeholder for each Spark DataFrame that is given as a path.

    The DataFrames are added to `frames`, by the heading of their table, such as "[cohort]" or "cohort.join[1]".
    """
    if isinstance(keys, list | tuple):
        return [_take_frames(item, frames, f"{location}[{k}]") for k, item in enumerate(keys, 1)]
    if not isinstance(keys, Mapping):
        return keys
    copy = {name: _take_frames(item, frames, f"{location}.{name}".lstrip(".")) for name, item in keys.items()}
    if type(keys.get("path")).__module__.startswith("pyspark"):
        if re.fullmatch(r"sampling\.sets|tables\..+\.(ancestors|join\[\d+\])", location):
            raise InputError(f"{location} is a Spark DataFrame, but it is read by the driver. Give the path of a file.")
        frames[location if location.endswith("]") else f"[{location}]"] = keys["path"]
        copy["path"] = SPARK_FRAME
    return copy
