"""Writing a run into its folder, without harm to what is there. The caller holds the folder."""

from collections.abc import Collection
from dataclasses import replace
from os.path import lexists
from pathlib import Path
from typing import Any

import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.store.csv_files import write_csv
from nestedcc.store.exports import export
from nestedcc.store.input_paths import record_places
from nestedcc.store.manifest import (
    ABSOLUTE_RISK,
    ATTRITION,
    AUDIT,
    ESTIMATES,
    EXPORTS,
    FIRST_LISTS,
    MANIFEST,
    OPTIONAL,
    OUTPUTS,
    REPORT,
    SETS,
    TABLES,
    as_json,
    changed_outputs,
    fingerprint,
    read_manifest,
)
from nestedcc.store.outputs import Extras
from nestedcc.store.result import Result
from nestedcc.store.updates import updating
from nestedcc.study.schema import Study, study_folder


def check_destination(
    folder: Path, command: str, force: bool, optional: Collection[str], draw_hash: str | None = None
) -> None:
    """Refuse a folder in which writing would lose something. Before the draw, its hash is not yet known.

    `optional` are those of the optional files that the run will write.
    """
    earlier = _earlier(folder)
    at_stake = [name for name in OUTPUTS if command == "sample" or name not in FIRST_LISTS]
    at_stake = [name for name in at_stake if name not in OPTIONAL or name in (*optional, *earlier["outputs"])]
    for name in at_stake:
        if lexists(folder / name) and name not in earlier["outputs"]:
            doubt = "" if earlier["outputs"] else f", or its {MANIFEST} is lost and it may be a drawn sample"
            raise InputError(f"{folder / name} was not written by nestedcc{doubt}. Move it, or choose another folder.")
    if force or not earlier["outputs"]:
        return
    if draw_hash not in (None, earlier["draw_sha256"]):
        raise InputError(
            f"{folder} holds a different draw, which may already be in use. "
            "Choose another folder with --out, or replace it with --force (in Python, force=True). "
            "Either way the sets are new. To keep those, name their folder as sets under [sampling]."
        )
    for name in changed_outputs(folder, earlier):
        if name in at_stake:
            raise InputError(
                f"{folder / name} has been changed since nestedcc wrote it. "
                "Move it away, or have it renamed with --force (in Python, force=True)."
            )


def optional_files(command: str, study: Study, extras: Extras) -> list[str]:
    has_risks = any(model.risk for model in study.models.values())
    return [*extras.files, *([TABLES, *[ABSOLUTE_RISK] * has_risks] if command == "run" else [])]


def save(result: Result, page: str | None, folder: Path, study: Study, extras: Extras, force: bool) -> Result:
    command, draw_hash = result.manifest["command"], result.manifest["draw_sha256"]
    check_destination(folder, command, force, optional_files(command, study, extras), draw_hash)
    earlier = _earlier(folder)
    # The laboratory may be working from the lists that `sample` wrote for this draw.
    keeps_lists = command == "run" and earlier["draw_sha256"] == draw_hash
    kept = {name: found for name, found in earlier["outputs"].items() if keeps_lists and name in FIRST_LISTS}
    replaced = {name: found for name, found in earlier["outputs"].items() if name in OUTPUTS and name not in kept}
    read = [study_folder(study) / name for name in result.manifest["inputs"]]
    for name in replaced:
        if (folder / name).exists() and any(file.exists() and file.samefile(folder / name) for file in read):
            raise InputError(f"{folder / name} is an input of the study, and the run would replace it. Move it away.")
    if (folder / MANIFEST).exists():
        replaced[MANIFEST] = fingerprint(folder / MANIFEST)

    with updating(folder, replaced) as staging:
        _write(result, staging)
        if page is not None:
            (staging / REPORT).write_bytes(page.encode())
        for kind in extras.exports:
            export(result.sets, staging / EXPORTS[kind])
        outputs = {name: fingerprint(staging / name) for name in OUTPUTS if (staging / name).exists()} | kept
        for name in FIRST_LISTS:
            if not force and name in replaced and outputs.get(name) != replaced[name]:
                raise InputError(
                    f"{folder / name} has other batches, and may already be at the laboratory. Restore batch_size and "
                    "the seed, choose another folder with --out, or replace it with --force."
                )
        manifest = result.manifest | record_places(study, folder) | {"outputs": outputs}
        (staging / MANIFEST).write_bytes(as_json(manifest))
    return replace(result, manifest=manifest, folder=folder)


def _write(result: Result, folder: Path) -> None:
    with (folder / SETS).open("wb") as file:
        try:
            result.sets.write_parquet(file)
        except pl.exceptions.PolarsError as error:
            raise OSError(str(error).rpartition("IO error: ")[2]) from None
    write_csv(result.attrition, folder / ATTRITION)
    if result.manifest["command"] == "run":
        write_csv(result.estimates, folder / ESTIMATES)
    if result.tables is not None:
        write_csv(result.tables, folder / TABLES)
    if result.absolute_risk is not None:
        write_csv(result.absolute_risk, folder / ABSOLUTE_RISK)
    (folder / AUDIT).write_bytes(as_json(result.audit))
    for name, people in result.pull_lists.items():
        write_csv(people, folder / f"{name}.csv")


def _earlier(folder: Path) -> dict[str, Any]:
    return read_manifest(folder) if lexists(folder / MANIFEST) else {"outputs": {}, "draw_sha256": None}
