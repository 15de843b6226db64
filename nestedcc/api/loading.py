"""Open a stored run. This is apart from `running`, so that it does not have to import the pipeline."""

from os import PathLike
from pathlib import Path

from nestedcc.store.loading import load_outputs
from nestedcc.store.result import Result, as_result


def load(folder: str | PathLike[str]) -> Result:
    """Open a run's folder, written by this release or by any earlier one."""
    return as_result(*load_outputs(Path(folder)), Path(folder))
