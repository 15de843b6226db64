"""Build and read manifest.json, which records what is needed to check a run and to reproduce it."""

import hashlib
import json
import os
import platform
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from datetime import UTC, datetime
from functools import cache, partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from threading import Event
from typing import Any

import polars as pl

from nestedcc.core.diagnostics import Diagnostic
from nestedcc.core.errors import InputError
from nestedcc.core.reuse import reused
from nestedcc.core.version import __version__
from nestedcc.sampling.stream import DRAW_VERSION
from nestedcc.study.schema import AnyStudy, file_options

# Increase this when a stored folder would otherwise be misread. Folders of every earlier version must still open.
FORMAT_VERSION = 1
# Increase this when a result is corrected, and describe the correction in commands/corrections.py.
ANALYSIS_VERSION = 2
MANIFEST = "manifest.json"

_LIBRARIES = ("duckdb", "numba", "numpy", "polars", "pyarrow", "scipy")
_ROWS_HASHED_AT_ONCE = 1_000_000
_BYTES_HASHED_AT_ONCE = 1 << 22


def begin_manifest(study: AnyStudy) -> dict[str, Any]:
    """Make the manifest entries that do not depend on the data: the study, the time, and the versions."""
    libraries = {name: _version_of(name) for name in _LIBRARIES}
    return {
        "format_version": FORMAT_VERSION,
        "draw_version": DRAW_VERSION,
        "reading_version": file_options(study).version,
        "analysis_version": ANALYSIS_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "seed": study.seed,
        "study": study.model_dump(mode="json", exclude_none=True),
        "versions": {"nestedcc": __version__, "python": platform.python_version(), **libraries},
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    """Read a folder's manifest. Raise an InputError if it is missing, invalid or from a later format version."""
    file = folder / MANIFEST
    try:
        manifest = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}. Name the folder that a run wrote.") from None
    except ValueError:
        manifest = None
    stored = manifest.get("format_version") if isinstance(manifest, dict) else None
    if isinstance(stored, int) and stored > FORMAT_VERSION:
        cause = f"The run in {folder} has format {stored}, but this release reads only formats up to {FORMAT_VERSION}."
        raise InputError(f"{cause} Upgrade nestedcc.")
    if not isinstance(stored, int) or not {"outputs", "draw_sha256"} <= manifest.keys():
        raise InputError(f"{file} is not the manifest of a nestedcc run. Choose another folder.")
    return dict(manifest)


def fingerprint(file: Path, cancelled: Event | None = None) -> dict[str, Any]:
    """Return a file's SHA-256 hash and size. Stop early, with an incomplete hash, if `cancelled` is set."""
    digest = hashlib.sha256()
    with file.open("rb") as opened:
        while not (cancelled and cancelled.is_set()) and (block := opened.read(_BYTES_HASHED_AT_ONCE)):
            digest.update(block)
        return {"sha256": digest.hexdigest(), "bytes": opened.tell()}


@contextmanager
def fingerprinting(files: Sequence[Path], study_folder: Path) -> Iterator[Future[dict[str, Any]]]:
    """Hash the input files on a background thread, and yield a future of their fingerprints by relative path.

    An error in the block cancels the hashing, so that it is reported without waiting for large files.
    """
    cancelled = Event()

    def fingerprints() -> dict[str, Any]:
        return {
            relative_path(file, study_folder): reused(("hash", file), partial(fingerprint, file, cancelled), True)
            for file in files
        }

    with ThreadPoolExecutor(1) as background:
        try:
            yield background.submit(copy_context().run, fingerprints)
        except BaseException:
            cancelled.set()
            raise


def hash_draw(sets: pl.DataFrame, has_reserves: bool) -> str:
    """Hash who is in which set, and at which rank.

    Unlike a hash of the Parquet file, this does not depend on the library that wrote the file.
    """
    digest = hashlib.sha256()
    line = pl.format("{},{},{}\n", "set_id", "draw", "person_id")
    if has_reserves:
        line = pl.when(is_reserve=1).then(pl.format("reserve,{}", line)).otherwise(line)
    for part in sets.iter_slices(_ROWS_HASHED_AT_ONCE):
        digest.update(part.select(line.str.join()).item().encode())
    return digest.hexdigest()


def relative_path(path: Path, start: Path) -> str:
    """Return `path` relative to `start`, so that it stays valid when the whole project is moved."""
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
    diagnostics = [{"code": item.code, "key": item.key, "message": item.message} for item in warnings]
    return {"warnings": [item["message"] for item in diagnostics], "diagnostics": diagnostics}
