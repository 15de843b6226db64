"""Load a stored run. This module is separate from `running`, so that loading does not have to import the pipeline."""

from os import PathLike
from pathlib import Path

from nestedcc.store.loading import load_outputs
from nestedcc.store.result import Result, as_result


def load(folder: str | PathLike[str]) -> Result:
    """Load the results of a run from its folder, whether this release or an earlier one wrote them.

    Args:
        folder: The folder to which the run was written.

    Returns:
        The stored results, in the same form as `run` returns them.

    Raises:
        InputError: If the folder does not hold a run that can be read.

    Example:
        >>> import tempfile
        >>> import nestedcc as ncc
        >>> cohort = {"path": "tests/data/heart.csv", "id": "id", "entry": "start", "exit": "stop", "event": "event"}
        >>> study = {"seed": 1, "cohort": cohort, "sampling": {"controls": 2}}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     written = ncc.run(study, folder, report=False)
        ...     loaded = ncc.load(folder)
        >>> loaded.sets.equals(written.sets)
        True
    """
    return as_result(*load_outputs(Path(folder)), Path(folder))
