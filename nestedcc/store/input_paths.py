"""Find a stored run's input files again, even after the whole project or the run folder alone has been moved."""

import glob
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nestedcc.core.errors import InputError
from nestedcc.store.manifest import relative_path
from nestedcc.study.schema import AnyStudy, study_file_name, study_folder, study_from_keys, with_file_options

_PATH_KEYS = ("path", "sets", "codes", "except")

# The manifest stores this as the path of a table that was a Spark DataFrame.
SPARK_FRAME = "(a Spark DataFrame)"


def record_input_paths(study: AnyStudy, folder: Path) -> dict[str, Any]:
    """Make the manifest entries that record where the study file and its inputs were, relative to the run folder."""
    absolute = {}

    def record(path: str) -> str:
        if Path(path).is_absolute():
            absolute[path] = relative_path(Path(path), folder)
        return path

    _map_paths(study.model_dump(mode="json"), record)
    return {
        "study_folder": relative_path(study_folder(study), folder),
        "study_folder_then": study_folder(study).as_posix(),
        "study_file": study_file_name(study),
        "absolute_paths": absolute,
    }


def stored_study(manifest: dict[str, Any], folder: Path) -> AnyStudy:
    """Rebuild a run's study from its manifest.

    Each path is first looked for where it would be if the run folder and the inputs had been moved together. The
    study's folder is the candidate that contains the most of the run's input files.
    """
    for key in sorted({"study", "study_folder", "inputs", "command", "seed", "versions"} - manifest.keys()):
        raise InputError(f"The manifest in {folder} is damaged: it lacks {key}. Restore it.")
    if repr(SPARK_FRAME) in repr(manifest["study"]):
        cause = f"The run in {folder} was made from a Spark DataFrame, which cannot be read again."
        raise InputError(f"{cause} Write it to Parquet, and run the study from that file.")

    def from_run(relative: str) -> list[Path]:
        # After a symbolic link, ".." can mean the parent of the link or the parent of its target.
        return [Path(os.path.normpath(start / relative)) for start in (folder.absolute(), folder.resolve())]

    def relocate(path: str) -> str:
        relative = manifest.get("absolute_paths", {}).get(path)
        return path if relative is None else str(next(filter(_exists, from_run(relative)), path))

    file_name = manifest.get("study_file")
    known_files = [name for name in (*manifest["inputs"], file_name) if name]
    # A path that starts with ".." resolves from many folders, so it does not help to identify the study's folder.
    known_files = [name for name in known_files if not name.startswith("..")] or known_files

    def count_matches(base: Path) -> int:
        return sum((base / name).exists() for name in known_files)

    # Search the parent folders too, since the run may have been moved into a subfolder. But do so only if the expected
    # folder has none of the files: a copy of the project that lacks an input must not use the original's.
    expected = from_run(manifest["study_folder"])
    parents = [] if any(map(count_matches, expected)) else [*folder.absolute().parents, *folder.resolve().parents]
    base = max([*expected, *parents], key=count_matches)
    if not count_matches(base) and count_matches(original := Path(manifest.get("study_folder_then", base))):
        base = original
    study = study_from_keys(_map_paths(manifest["study"], relocate), base, file_name)
    return with_file_options(study, version=manifest.get("reading_version", 1))


def _exists(path: Path) -> bool:
    """Return whether a path exists or, as a glob pattern, matches any file."""
    return path.exists() or any(glob.iglob(str(path), recursive=True))  # noqa: PTH207 (Path.glob refuses absolute ones)


def _map_paths(keys: Any, change: Callable[[str], str]) -> Any:
    """Return a copy of a study's nested keys, with `change` applied to every path."""
    if isinstance(keys, list):
        return [_map_paths(item, change) for item in keys]
    if not isinstance(keys, dict):
        return keys
    return {
        key: change(value) if key in _PATH_KEYS and isinstance(value, str) else _map_paths(value, change)
        for key, value in keys.items()
    }
