"""manifest.json: what is needed to defend a run, and to repeat it."""

import hashlib
import json
import os
import platform
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from threading import Event
from typing import Any

import polars as pl

from nestedcc.core.diagnostics import Diagnostic
from nestedcc.core.errors import InputError
from nestedcc.core.version import __version__
from nestedcc.sampling.stream import DRAW_VERSION
from nestedcc.study.schema import Study, reading_of

# Raised when a stored folder would otherwise be misread. Every earlier version must still open.
FORMAT_VERSION = 1

MANIFEST = "manifest.json"


_LIBRARIES = ("duckdb", "numba", "numpy", "polars", "pyarrow", "scipy")
_ROWS_HASHED_AT_ONCE = 1_000_000
_BYTES_HASHED_AT_ONCE = 1 << 22


def begin_manifest(study: Study) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "draw_version": DRAW_VERSION,
        "reading_version": reading_of(study).version,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "seed": study.seed,
        "study": study.model_dump(mode="json", exclude_none=True),
        "versions": {
            "nestedcc": __version__,
            "python": platform.python_version(),
            **{name: _version_of(name) for name in _LIBRARIES},
        },
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    file = folder / MANIFEST
    try:
        manifest = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}. Name the folder that a run wrote.") from None
    except ValueError:
        manifest = None
    stored = manifest.get("format_version") if isinstance(manifest, dict) else None
    if isinstance(stored, int) and stored > FORMAT_VERSION:
        raise InputError(
            f"The run in {folder} has format {stored}, and this release knows only up to {FORMAT_VERSION}. "
            "Upgrade nestedcc."
        )
    if not isinstance(stored, int) or not {"outputs", "draw_sha256"} <= manifest.keys():
        raise InputError(f"{file} is not the manifest of a nestedcc run. Choose another folder.")
    return dict(manifest)


def fingerprint(file: Path, abandoned: Event | None = None) -> dict[str, Any]:
    digest = hashlib.sha256()
    with file.open("rb") as opened:
        while not (abandoned and abandoned.is_set()) and (block := opened.read(_BYTES_HASHED_AT_ONCE)):
            digest.update(block)
        return {"sha256": digest.hexdigest(), "bytes": opened.tell()}


@contextmanager
def fingerprinting(files: Sequence[Path], study_folder: Path) -> Iterator[Future[dict[str, Any]]]:
    """Hash the inputs in the background. An error meanwhile does not wait for the gigabytes that remain."""
    abandoned = Event()
    with ThreadPoolExecutor(1) as background:
        try:
            yield background.submit(
                lambda: {relative_path(file, study_folder): fingerprint(file, abandoned) for file in files}
            )
        except BaseException:
            abandoned.set()
            raise


def hash_draw(sets: pl.DataFrame, has_reserves: bool) -> str:
    """Who is in which set, at which rank. Unlike a Parquet file's bytes, it is the same under any library."""
    digest = hashlib.sha256()
    line = pl.format("{},{},{}\n", "set_id", "draw", "person_id")
    if has_reserves:
        line = pl.when(is_reserve=1).then(pl.format("reserve,{}", line)).otherwise(line)
    for part in sets.iter_slices(_ROWS_HASHED_AT_ONCE):
        lines = part.select(line.str.join()).item()
        digest.update(lines.encode())
    return digest.hexdigest()


def relative_path(path: Path, start: Path) -> str:
    """Relative, so that it holds after the project has been moved as a whole."""
    try:
        return Path(os.path.relpath(path, start)).as_posix()
    except ValueError:
        # On Windows, no relative path leads to another drive.
        return path.absolute().as_posix()


@cache
def _version_of(library: str) -> str | None:
    try:
        return version(library)
    except PackageNotFoundError:
        return None


def warnings_entry(warnings: Sequence[Diagnostic]) -> dict[str, Any]:
    """Make the manifest's entries for a run's warnings: as plain text, and with their codes and keys."""
    diagnostics = [{"code": one.code, "key": one.key, "message": one.message} for one in warnings]
    return {"warnings": [one["message"] for one in diagnostics], "diagnostics": diagnostics}
