"""Where a study is worked through: whole in memory, in shards within a limit, or on Spark."""

import gc
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.core.memory import OverBudget, as_size, peak, release, within
from nestedcc.models.formula import Formula
from nestedcc.pipeline.in_memory import Worked, work_in_memory
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.stored_sets import Earlier
from nestedcc.store.input_paths import SPARK_FRAME
from nestedcc.study.schema import Study, as_study, read_as

if TYPE_CHECKING:
    from nestedcc.sharding.engines import Engine


@dataclass(frozen=True)
class Machine:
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


def work(
    machine: Machine,
    study: Study,
    formulas: Mapping[str, Formula],
    is_run: bool,
    earlier: Earlier | None,
    check_draw: Callable[[str], None],
    timings: dict[str, float],
) -> tuple[bool, Worked]:
    """Also gives whether times such as 20100131 stayed numbers."""
    inputs, fitted, limit = Inputs(study, formulas, measured=is_run), formulas if is_run else {}, machine.memory
    if machine.engine == "local" and limit is None:
        return inputs.in_digits, work_in_memory(inputs, formulas, fitted, earlier, check_draw, timings)

    from nestedcc.sharding import driver, local, memory_plan, partitioning, spark

    lacking, tables = driver.unsupported(study), partitioning.tables_to_deal(inputs)
    if machine.engine == "spark":
        if lacking:
            raise InputError(f"The engine spark does not support {lacking}. Use the local engine, or do without it.")
        spark.check_tables(list(tables.values()))
    needed, before = memory_plan.needs_of(inputs, fitted, tables), peak()

    def in_shards(engine: "Engine") -> Worked:
        return driver.work_in_shards(engine, inputs, fitted, is_run, tables, needed, limit, check_draw, timings)

    if limit is None or machine.engine == "spark":
        needed.check_enough(limit or 2**62)
        with spark.spark_engine(machine.master, machine.scratch) as cluster:
            return inputs.in_digits, in_shards(cluster)

    worked, for_whole = None, needed.for_whole
    if budget := needed.whole(limit):
        try:
            with within(budget):
                worked = work_in_memory(inputs, formulas, fitted, earlier, check_draw, timings)
        except OverBudget as error:
            for_whole, inputs = error.needed, Inputs(study, formulas, measured=is_run)
    while worked is None:
        # The traceback of an attempt that was given up holds its arrays in a cycle.
        gc.collect()
        release()
        if lacking:
            raise OverBudget(for_whole, limit, f", since shards do not support {lacking}")
        needed.check_enough(limit, for_whole)
        timings.clear()
        try:
            with local.local_engine(machine.scratch) as engine:
                worked = in_shards(engine)
        except driver.TooFewShards as error:
            needed = error.needs
    if peak() > max(before, limit):
        warn(f"The run has taken {as_size(peak())} of memory, which is more than its limit. Its results are sound.")
    return inputs.in_digits, worked


def with_frames(given: Any, seed: int | None, machine: Machine) -> Study:
    """A study from any of its forms, of which a dict may hold Spark DataFrames."""
    keys, frames = _spark_frames(given) if isinstance(given, Mapping) and "pyspark" in sys.modules else (given, {})
    if not frames:
        return as_study(given, seed)
    if machine.engine != "spark":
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
