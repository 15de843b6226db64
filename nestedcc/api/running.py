"""Run a study from Python."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from nestedcc.commands.execution import ExecutionOptions, study_with_frames
from nestedcc.commands.run import execute
from nestedcc.core.errors import InputError
from nestedcc.core.memory import as_bytes
from nestedcc.store.outputs import EXPORTS, OutputOptions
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
    export: str | Sequence[str] = (),
) -> Result:
    """Run a study: build its cohort, draw the sets, and fit each model to the sets and to the whole cohort.

    Args:
        study: The path of a study file, a dict of its keys, or a `Study`. Paths in a dict are relative to the current
            folder.
        out: The folder to which the results are written. By default nothing is written.
        seed: A seed to use instead of the study's own.
        threads: The greatest number of threads to use. By default all cores are used.
        force: Whether to replace a different draw that is already in `out`.
        report: Whether to write the report to `out` together with the other results.
        memory: A limit on memory, as text such as "8GB" or as a number of bytes. To stay within it, the run spills data
            to disk.
        engine: "local" to run on this machine, or "spark" to use the active Spark session. With "spark", a dict may
            have a Spark DataFrame in place of the path of any table.
        scratch: The folder in which to make the temporary folder for spilled data. The default is the system's
            temporary folder.
        export: Further formats to write to `out`: "csv" or "dta" for the sets, and "docx" for the report.

    Returns:
        The results, including the sets, the estimates, the attrition and the manifest.

    Raises:
        InputError: If the study, its data or an argument cannot be used.

    Example:
        The Stanford heart transplant data. With all controls, the sets give the same coefficients as the whole cohort,
            and as R's `coxph` with Breslow's method for ties:

        >>> import nestedcc as ncc
        >>> cohort = {"path": "tests/data/heart.csv", "id": "id", "entry": "start", "exit": "stop", "event": "event"}
        >>> models = {"main": {"formula": "age + year + surgery + transplant"}}
        >>> result = ncc.run({"seed": 1, "cohort": cohort, "sampling": {"controls": "all"}, "models": models})
        >>> result.estimates.filter(analysis="nested")["coef"].round(3).to_list()
        [0.027, -0.146, -0.636, -0.012]
    """
    if threads is not None and not (is_whole(threads) and threads >= 1):
        raise InputError(f"threads is {threads!r}. Give a whole number from 1 up, or None for all cores.")
    exports = (export,) if isinstance(export, str) else tuple(export)
    if not set(exports) <= set(EXPORTS) or (exports and out is None):
        raise InputError(f"export is {export!r}. Give any of {', '.join(map(repr, EXPORTS))}, and a folder as out.")
    execution = ExecutionOptions(threads, as_bytes(memory), engine, scratch=None if scratch is None else Path(scratch))
    checked = study_with_frames(study, seed, execution)
    return execute(checked, None if out is None else Path(out), OutputOptions("run", report, exports), execution, force)
