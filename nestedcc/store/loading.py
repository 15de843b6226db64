"""Read a stored run from its folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, first_line
from nestedcc.store.files import read_parquet
from nestedcc.store.manifest import read_manifest
from nestedcc.store.outputs import OUTPUTS, SETS, changed_outputs
from nestedcc.store.updates import is_updating, recover

Content = TypeVar("Content")


def load_outputs(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the content of each output file, by file name, and the manifest. Warn of files that have changed."""

    def read(manifest: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
        contents, changed = {SETS: read_parquet(folder / SETS)}, changed_outputs(folder, manifest)
        for output in OUTPUTS:
            name, file = output.name, folder / output.name
            is_left_out = (output.may_be_edited and name in changed) or (output.may_be_removed and not file.exists())
            if output.read and name in manifest["outputs"] and name not in contents and not is_left_out:
                contents[name] = output.read(file, contents[SETS].schema)
        return contents, manifest, changed

    contents, manifest, changed = read_snapshot(folder, read)
    for name in changed:
        warn("file_changed", "Run the study again to restore it.", file=folder / name)
    return contents, manifest


def load_sets(folder: Path) -> tuple[pl.DataFrame, dict[str, Any]]:
    """Read only the sets and the manifest."""
    return read_snapshot(folder, lambda manifest: (read_parquet(folder / SETS), manifest))


def read_snapshot(folder: Path, read: Callable[[dict[str, Any]], Content]) -> Content:
    """Call `read` with the manifest, and return its result once it has seen a consistent snapshot of the folder.

    If another run replaces the files during the call, `read` is called again.
    """
    while True:
        recover(folder)
        manifest = read_manifest(folder)
        try:
            content = read(manifest)
        except (OSError, pl.exceptions.PolarsError) as error:
            if _is_unchanged(folder, manifest):
                cause = first_line(error)
                raise InputError(f"The run in {folder} is damaged: {cause}. Restore it, or run it again.") from None
        else:
            if _is_unchanged(folder, manifest):
                return content


def _is_unchanged(folder: Path, manifest: dict[str, Any]) -> bool:
    """Return whether the folder still has this manifest, and no update is being moved in."""
    return not is_updating(folder) and read_manifest(folder) == manifest
