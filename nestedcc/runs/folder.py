"""A run's folder: writing it without harm to what is there, and opening it again."""

import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from nestedcc.cohort.attrition import ATTRITION_SCHEMA
from nestedcc.errors import InputError
from nestedcc.notices import warn
from nestedcc.runs.csv_text import read_csv, write_csv
from nestedcc.runs.manifest import FORMAT_VERSION, fingerprint, relative_path
from nestedcc.runs.result import ESTIMATES_SCHEMA, Result

_MANIFEST, _SETS, _ATTRITION, _ESTIMATES = "manifest.json", "sets.parquet", "attrition.csv", "estimates.csv"
_FIRST_LISTS, _NEXT_LIST = ("pull_list.csv", "pull_list_reserves.csv"), "pull_list_next.csv"
_RESULTS = (_SETS, _ATTRITION, _ESTIMATES, _NEXT_LIST)
_OUTPUTS = (*_RESULTS, *_FIRST_LISTS)


def load(folder: str | PathLike[str]) -> Result:
    """Open a run's folder, written by this release or by any earlier one."""
    folder = Path(folder)
    sets, manifest = load_sets(folder)
    with _opening(folder):
        changed = _changed_outputs(folder, manifest)
        for name in changed:
            warn(f"{folder / name} is not as the run wrote it. Run the study again to restore it.")
        has_estimates = _ESTIMATES in manifest["outputs"]
        # A list that has been sent off, or written in, is no damage to the run.
        lists = [name for name in (*_FIRST_LISTS, _NEXT_LIST) if name in manifest["outputs"] and name not in changed]
        schema = pl.Schema({"order": pl.Int64(), "batch": pl.Int64(), "person_id": sets["person_id"].dtype})
        return Result(
            sets=sets,
            estimates=read_csv(folder / _ESTIMATES, ESTIMATES_SCHEMA) if has_estimates else ESTIMATES_SCHEMA.to_frame(),
            attrition=read_csv(folder / _ATTRITION, ATTRITION_SCHEMA),
            manifest=manifest,
            pull_lists={Path(name).stem: read_csv(folder / name, schema) for name in lists if (folder / name).exists()},
            folder=folder,
        )


def load_sets(folder: Path) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The sets and the manifest alone."""
    manifest = _read_manifest(folder)
    with _opening(folder):
        return pl.read_parquet(folder / _SETS, glob=False, hive_partitioning=False), manifest


@contextmanager
def _opening(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(
            f"The run in {folder} is damaged: {str(error).splitlines()[0]}. Restore it, or run its study again."
        ) from None


def check_destination(folder: Path, command: str, force: bool, draw_hash: str | None = None) -> None:
    """Refuse a folder in which writing would lose something. Before the draw, its hash is not yet known."""
    existing = next((path for path in (folder, *folder.parents) if path.exists()), None)
    if existing is not None and not existing.is_dir():
        raise InputError(f"{existing} is a file, so the run cannot go to {folder}. Choose another folder.")
    earlier = _read_manifest(folder) if (folder / _MANIFEST).exists() else {"outputs": {}}
    at_stake = _OUTPUTS if command == "sample" else _RESULTS
    for name in at_stake:
        if (folder / name).exists() and name not in earlier["outputs"]:
            raise InputError(f"{folder / name} was not written by nestedcc. Move it, or choose another folder.")
    if force or not earlier["outputs"]:
        return
    if draw_hash not in (None, earlier["draw_sha256"]):
        raise InputError(
            f"{folder} holds a different draw, which may already be in use. "
            "Choose another folder with --out, or replace it with --force (in Python, force=True). "
            "Either way the sets are new. To keep those, name their folder as sets under [sampling]."
        )
    for name in _changed_outputs(folder, earlier):
        if name in at_stake:
            raise InputError(
                f"{folder / name} has been changed since nestedcc wrote it. "
                "Move it away, or replace it with --force (in Python, force=True)."
            )


def save(result: Result, folder: Path, study_folder: Path, force: bool) -> Result:
    command, draw_hash = result.manifest["command"], result.manifest["draw_sha256"]
    check_destination(folder, command, force, draw_hash)
    earlier = _read_manifest(folder) if (folder / _MANIFEST).exists() else {"outputs": {}, "draw_sha256": None}
    # The laboratory may be working from the lists that `sample` wrote for this draw.
    kept = {name: earlier["outputs"][name] for name in _FIRST_LISTS if name in earlier["outputs"]}
    kept = kept if command == "run" and earlier["draw_sha256"] == draw_hash else {}
    read = [study_folder / name for name in result.manifest["inputs"]]
    for name in earlier["outputs"].keys() - kept.keys():
        if (folder / name).exists() and any(file.exists() and file.samefile(folder / name) for file in read):
            raise InputError(f"{folder / name} is an input of the study, and the run would replace it. Move it away.")
    # Everything is written aside first, so that a full disk leaves an earlier run as it was.
    staging = folder / f".writing-{uuid.uuid4().hex[:8]}"
    try:
        staging.mkdir(parents=True)
        with (staging / _SETS).open("wb") as file:
            result.sets.write_parquet(file)
        write_csv(result.attrition, staging / _ATTRITION)
        if command == "run":
            write_csv(result.estimates, staging / _ESTIMATES)
        for name, people in result.pull_lists.items():
            write_csv(people, staging / f"{name}.csv")
        outputs = {name: fingerprint(staging / name) for name in _OUTPUTS if (staging / name).exists()} | kept
        for name in _FIRST_LISTS:
            if not force and name in earlier["outputs"] and outputs.get(name) != earlier["outputs"][name]:
                raise InputError(
                    f"{folder / name} has other batches, and may already be at the laboratory. Restore batch_size and "
                    "the seed, choose another folder with --out, or replace it with --force."
                )
        manifest = result.manifest | {"study_folder": relative_path(study_folder, folder), "outputs": outputs}
        (staging / _MANIFEST).write_bytes(json.dumps(manifest, indent=2, ensure_ascii=False).encode() + b"\n")
        for name in (*_OUTPUTS, _MANIFEST):
            if (staging / name).exists():
                (staging / name).replace(folder / name)
            elif name in earlier["outputs"] and name not in kept:
                # An earlier run's estimates and lists would not belong to this manifest.
                (folder / name).unlink(missing_ok=True)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(
            f"The run cannot be written to {folder}: {getattr(error, 'strerror', None) or error}. "
            "Free some space, close any program that has its files open, or choose another folder."
        ) from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return replace(result, manifest=manifest, folder=folder)


def _read_manifest(folder: Path) -> dict[str, Any]:
    file = folder / _MANIFEST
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


def _changed_outputs(folder: Path, manifest: dict[str, Any]) -> list[str]:
    return [
        name
        for name in _OUTPUTS
        if name in manifest["outputs"]
        and (folder / name).exists()
        and fingerprint(folder / name) != manifest["outputs"][name]
    ]
