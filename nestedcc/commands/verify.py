"""Is a stored run still what its inputs give? First the hashes, and then the whole study again."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl

from nestedcc.commands.execution import ExecutionOptions
from nestedcc.commands.run import compute_outputs
from nestedcc.core.errors import InputError, counted
from nestedcc.core.memory import OverBudget
from nestedcc.core.progress import stage
from nestedcc.pipeline.inputs import Inputs
from nestedcc.store.input_paths import stored_study
from nestedcc.store.loading import load_outputs, read_whole
from nestedcc.store.manifest import fingerprint, relative_path
from nestedcc.store.outputs import AUDIT, OUTPUTS, SETS, OutputOptions, changed_outputs
from nestedcc.store.result import as_result
from nestedcc.study.schema import Study, study_folder

# Another processor or library may add in another order.
_CLOSE = 1e-8

Contents: TypeAlias = Mapping[str, Any]


def verify_run(folder: Path, execution: ExecutionOptions) -> tuple[bool, list[str]]:
    """Whether the run is confirmed, and what to tell the user."""
    with stage("check the hashes"):
        manifest, changes = read_whole(folder, lambda manifest: (manifest, _output_changes(folder, manifest)))
        study = stored_study(manifest, folder)
        changes += input_changes(study, manifest)
    if changes:
        return False, [f"Not verified: {folder}", *(f"  {change}" for change in changes)]
    stored, manifest = load_outputs(folder)
    try:
        again, new_manifest = compute_outputs(study, OutputOptions(manifest["command"]), execution)
    except OverBudget:
        raise
    except InputError as error:
        return False, [f"Not verified: {folder}", f"  Its study no longer runs: {error}"]
    if differences := list(_differences(stored, again, manifest, new_manifest)):
        versions = [
            f"{name} {version} is now {new_manifest['versions'].get(name)}"
            for name, version in manifest["versions"].items()
            if version != new_manifest["versions"].get(name)
        ]
        causes = [f"Since the run, {', '.join(versions)}."] if versions else []
        return False, [f"Not verified: {folder}", *(f"  {line}" for line in (*differences, *causes))]
    estimates = as_result(stored, manifest, folder).estimates.height
    files = " and ".join(counted(len(manifest[f"{kind}s"]), kind) for kind in ("input", "output"))
    return True, [
        f"Verified: {folder}",
        f"  {files} are unchanged. The study's folder is {study_folder(study)}.",
        f"  The study, run again, gives the same {counted(new_manifest['sampling']['sets'], 'set')}"
        + (f" and {counted(estimates, 'estimate')}" if estimates else "")
        + ", and passes the audit.",
    ]


def input_changes(study: Study, manifest: dict[str, Any]) -> list[str]:
    """A line for each input that has changed or gone, or that a folder or glob has gained."""
    base, recorded = study_folder(study), dict(manifest["inputs"])
    lines = []
    try:
        inputs = Inputs(study, fits_models=False, measured=manifest["command"] == "run")
        files, stored_sets = inputs.files, inputs.stored_sets
        if stored_sets and stored_sets.manifest["draw_sha256"] != manifest["stored_sets"]["draw_sha256"]:
            lines.append(f"The stored sets in {study.sampling.sets} have changed.")
    except InputError:
        # The hashes may say why. If they do not, running the study will.
        files = [base / name for name in recorded if (base / name).is_file()]
    for file in sorted(files, key=lambda file: relative_path(file, base) not in recorded):
        found = fingerprint(file)
        # A file named by an absolute path may have moved apart from the study's folder.
        alike = [name for name in recorded if Path(name).name == file.name and not (base / name).exists()]
        candidates = [name for name in (relative_path(file, base),) if name in recorded] or alike
        name = next((name for name in candidates if recorded[name] == found), next(iter(candidates), None))
        if name is None:
            lines.append(f"The input {relative_path(file, base)} is new.")
        elif recorded.pop(name) != found:
            lines.append(f"The input {name} has changed.")
    return lines + [f"The input {name} is missing from {base}." for name in recorded]


def _output_changes(folder: Path, manifest: dict[str, Any]) -> list[str]:
    missing = [f"The output {name} is missing." for name in manifest["outputs"] if not (folder / name).exists()]
    return missing + [f"The output {name} has changed." for name in changed_outputs(folder, manifest)]


def _differences(stored: Contents, again: Contents, manifest: Contents, new_manifest: Contents) -> Iterator[str]:
    if manifest["seed"] != new_manifest["seed"]:
        yield "The manifest's seed is not its study's."
    if manifest["draw_sha256"] != new_manifest["draw_sha256"]:
        yield "Drawing again gives other sets."
        return
    for name in (output.name for output in OUTPUTS if output.is_verified and output.name in stored):
        then, now = stored[name], again[name]
        # A later release may add columns, and word a note anew.
        columns = [column for column in then.columns if name == SETS or column != "note"]
        if differing := [
            column for column in columns if column not in now.columns or not _same(then[column], now[column])
        ]:
            yield f"Running again gives another {name}, in {', '.join(differing)}."
    if not again[AUDIT]["ok"]:
        yield "The sets fail the audit. nestedcc audit says how."


def _same(then: pl.Series, now: pl.Series) -> bool:
    if then.equals(now):
        return True
    if len(then) != len(now) or not (then.dtype.is_float() and now.dtype.is_float()):
        return False
    return all(
        one == other or (None not in (one, other) and math.isclose(one, other, rel_tol=_CLOSE, abs_tol=1e-10))
        for one, other in zip(then, now, strict=True)
    )
