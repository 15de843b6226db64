"""Run a study from Python."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from nestedcc.commands.execution import ExecutionOptions, with_frames
from nestedcc.commands.run import execute
from nestedcc.core.errors import InputError
from nestedcc.core.memory import as_bytes
from nestedcc.store.outputs import OutputOptions
from nestedcc.store.result import Result
from nestedcc.study.schema import Study
from nestedcc.study.values import is_whole


def run(
    study: str | PathLike[str] | Mapping[str, Any] | Study,
    out: str | PathLike[str] | None = None,
    *,
    seed: int | None = None,
    threads: int | None = None,
    force: bool = False,
    report: bool = True,
    memory: str | int | None = None,
    engine: Literal["local", "spark"] = "local",
    scratch: str | PathLike[str] | None = None,
) -> Result:
    """Run a study: build its cohort, draw the sets, and fit each model to them and to the whole cohort.

    `study` is a study file's path, a dict of its keys, or a Study; `seed` replaces its seed. The results
    are written to the folder `out`, if one is given, with the `report`. A different draw there is replaced only with
    `force`.

    Within a limit on `memory`, such as "8GB", it spills to a folder in `scratch`. The `engine` "spark" uses the
    active Spark session, and there a dict may have a Spark DataFrame in the place of any table's path.
    """
    if threads is not None and not (is_whole(threads) and threads >= 1):
        raise InputError(f"threads is {threads!r}. Give a whole number from 1 up, or None for all cores.")
    execution = ExecutionOptions(threads, as_bytes(memory), engine, scratch=None if scratch is None else Path(scratch))
    checked = with_frames(study, seed, execution)
    return execute(checked, None if out is None else Path(out), OutputOptions("run", report), execution, force)
