"""Finding a stored run's inputs again, after the project has moved as a whole or the run's folder alone."""

import glob
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nestedcc.core.errors import InputError
from nestedcc.store.manifest import relative_path
from nestedcc.study.schema import Study, in_folder, read_as, study_file_name, study_folder

_PATH_KEYS = ("path", "sets", "codes")

# In the place of a Spark DataFrame, as the manifest keeps it.
SPARK_FRAME = "(a Spark DataFrame)"


def record_input_paths(study: Study, folder: Path) -> dict[str, Any]:
    """What the manifest keeps of where things were."""
    absolute = {}

    def note(path: str) -> str:
        if Path(path).is_absolute():
            absolute[path] = relative_path(Path(path), folder)
        return path

    _with_paths(study.model_dump(mode="json"), note)
    return {
        "study_folder": relative_path(study_folder(study), folder),
        "study_folder_then": study_folder(study).as_posix(),
        "study_file": study_file_name(study),
        "absolute_paths": absolute,
    }


def stored_study(manifest: dict[str, Any], folder: Path) -> Study:
    """The run's study. Each path is first sought where it would be had everything moved together."""
    for key in sorted({"study", "study_folder", "inputs", "command", "seed", "versions"} - manifest.keys()):
        raise InputError(f"The manifest in {folder} is damaged: it lacks {key}. Restore it.")
    if repr(SPARK_FRAME) in repr(manifest["study"]):
        raise InputError(
            f"The run in {folder} was made from a Spark DataFrame, which cannot be read again. "
            "Write it to Parquet, and run the study from that."
        )

    def from_run(relative: str) -> list[Path]:
        # Beyond a link, .. may mean the link's folder or its target's.
        return [Path(os.path.normpath(start / relative)) for start in (folder.absolute(), folder.resolve())]

    def moved(path: str) -> str:
        relative = manifest.get("absolute_paths", {}).get(path)
        return path if relative is None else str(next(filter(_exists, from_run(relative)), path))

    file_name = manifest.get("study_file")
    landmarks = [name for name in (*manifest["inputs"], file_name) if name]
    # Names that lead out of the study's folder can be reached from many others.
    landmarks = [name for name in landmarks if not name.startswith("..")] or landmarks

    def likeness(base: Path) -> int:
        return sum((base / name).exists() for name in landmarks)

    # The run may have been filed deeper. But a copy of the project that lacks an input must not borrow the original's.
    nearby = [*from_run(manifest["study_folder"]), *folder.absolute().parents, *folder.resolve().parents]
    base = max(nearby[:2], key=likeness) if any(map(likeness, nearby[:2])) else max(nearby, key=likeness)
    if not likeness(base) and likeness(then := Path(manifest.get("study_folder_then", base))):
        base = then
    study = in_folder(_with_paths(manifest["study"], moved), base, file_name)
    return read_as(study, version=manifest.get("reading_version", 1))


def _exists(path: Path) -> bool:
    return path.exists() or any(glob.iglob(str(path), recursive=True))  # noqa: PTH207 (Path.glob refuses absolute ones)


def _with_paths(keys: Any, change: Callable[[str], str]) -> Any:
    if isinstance(keys, list):
        return [_with_paths(item, change) for item in keys]
    if not isinstance(keys, dict):
        return keys
    return {
        key: change(value) if key in _PATH_KEYS and isinstance(value, str) else _with_paths(value, change)
        for key, value in keys.items()
    }
