"""Opening a run's folder again."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.store.files import read_parquet
from nestedcc.store.manifest import read_manifest
from nestedcc.store.outputs import OUTPUTS, SETS, changed_outputs
from nestedcc.store.updates import is_updating, recover

Content = TypeVar("Content")


def load_outputs(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read the content of each output file, by its name, and the manifest. Warn of any file that has been changed."""

    def read(manifest: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
        contents, changed = {SETS: read_parquet(folder / SETS)}, changed_outputs(folder, manifest)
        for output in OUTPUTS:
            name, file = output.name, folder / output.name
            is_left_out = (output.may_be_edited and name in changed) or (output.may_be_removed and not file.exists())
            if output.read and name in manifest["outputs"] and name not in contents and not is_left_out:
                contents[name] = output.read(file, contents[SETS].schema)
        return contents, manifest, changed

    contents, manifest, changed = read_whole(folder, read)
    for name in changed:
        warn("file_changed", "Run the study again to restore it.", file=folder / name)
    return contents, manifest


def load_sets(folder: Path) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The sets and the manifest alone."""
    return read_whole(folder, lambda manifest: (read_parquet(folder / SETS), manifest))


def read_whole(folder: Path, read: Callable[[dict[str, Any]], Content]) -> Content:
    """What `read` makes of the manifest and the files, all from one run even if another replaces them meanwhile."""
    while True:
        recover(folder)
        manifest = read_manifest(folder)
        try:
            content = read(manifest)
        except (OSError, pl.exceptions.PolarsError) as error:
            if _is_still(folder, manifest):
                raise InputError(
                    f"The run in {folder} is damaged: {str(error).splitlines()[0]}. Restore it, or run its study again."
                ) from None
        else:
            if _is_still(folder, manifest):
                return content


def _is_still(folder: Path, manifest: dict[str, Any]) -> bool:
    return not is_updating(folder) and read_manifest(folder) == manifest
