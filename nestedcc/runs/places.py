"""Finding a stored run's inputs again, after the project has moved as a whole or the run's folder alone."""

import glob
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nestedcc.reading.files import locate
from nestedcc.runs.manifest import relative_path
from nestedcc.study.schema import Study, in_folder, study_folder

_PATH_KEYS = ("path", "sets", "codes")


def record_places(study: Study, folder: Path) -> dict[str, Any]:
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
        "absolute_paths": absolute,
    }


def stored_study(manifest: dict[str, Any], folder: Path) -> Study:
    """The run's study. Each path is first sought where it would be had everything moved together."""

    def from_run(relative: str) -> Path:
        # By the names alone, as it was written: beyond a link, .. leads elsewhere.
        return Path(os.path.normpath(folder.absolute() / relative))

    def moved(path: str) -> str:
        relative = manifest.get("absolute_paths", {}).get(path)
        return str(from_run(relative)) if relative is not None and _exists(from_run(relative)) else path

    keys = _with_paths(manifest["study"], moved)
    bases = [from_run(manifest["study_folder"]), folder.absolute() / manifest["study_folder"]]
    bases += [Path(manifest["study_folder_then"])] if "study_folder_then" in manifest else []
    return in_folder(keys, next((base for base in bases if _exists(locate(keys["cohort"]["path"], base))), bases[0]))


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
