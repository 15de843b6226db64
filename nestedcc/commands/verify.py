"""The command verify, which checks that a stored run still follows from its inputs.

It first compares the hashes of the input and output files, and then runs the whole study again.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl

from nestedcc.commands.corrections import Correction, corrections_since
from nestedcc.commands.execution import ExecutionOptions
from nestedcc.commands.run import compute_outputs
from nestedcc.core.diagnostics import collect_warnings
from nestedcc.core.errors import InputError, counted
from nestedcc.core.memory import OverBudget
from nestedcc.core.progress import stage
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.matched_file import MatchedInputs
from nestedcc.reading.changes import unchanged_inputs
from nestedcc.store.input_paths import stored_study
from nestedcc.store.loading import load_outputs, read_snapshot
from nestedcc.store.manifest import MANIFEST, fingerprint, read_manifest, relative_path
from nestedcc.store.outputs import AUDIT, OUTPUTS, SETS, VARIANTS, OutputOptions, changed_outputs, variant_file
from nestedcc.store.result import as_result
from nestedcc.study.schema import AnyStudy, MatchedStudy, study_folder

# Another processor or library version may add floating-point numbers in a different order.
_RELATIVE_TOLERANCE = 1e-8

Contents: TypeAlias = Mapping[str, Any]


@unchanged_inputs()
def verify_run(folder: Path, execution: ExecutionOptions) -> tuple[bool, list[str]]:
    """Verify a stored run. Return whether it is confirmed, and the lines to show to the user."""
    with stage("check the hashes"), collect_warnings(log=False) as warnings:
        manifest, changes = read_snapshot(folder, lambda manifest: (manifest, _output_changes(folder, manifest)))
        study, variants = stored_study(manifest, folder), {}
        changes += input_changes(study, manifest)
        for name in () if changes else manifest.get("sensitivity", ()):
            own = read_manifest(folder / VARIANTS / name)
            variants[name] = stored_study(own, folder / VARIANTS / name)
            changes += _in_variant(name, input_changes(variants[name], own))
    corrections = [warning.message for warning in warnings if warning.code == "misread"]
    if changes:
        return False, _failure_lines(folder, changes, corrections)
    stored, manifest = load_outputs(folder)
    try:
        rerun, new_manifest = compute_outputs(study, OutputOptions(manifest["command"]), execution, variants=variants)
    except OverBudget:
        raise
    except InputError as error:
        return False, _failure_lines(folder, [f"Its study no longer runs: {error}"], corrections)
    corrected = [one for one in corrections_since(manifest, new_manifest) if _adopt(one, stored, rerun)]
    since = [f"This has since been corrected: {correction.text}" for correction in corrected]
    differences = list(_differences(stored, rerun, manifest, new_manifest))
    for name in variants:
        own_stored, own = load_outputs(folder / VARIANTS / name)
        prefix = variant_file(name, "")
        own_rerun = {file.removeprefix(prefix): content for file, content in rerun.items() if file.startswith(prefix)}
        differences += _in_variant(name, _differences(own_stored, own_rerun, own, own_rerun[MANIFEST]))
    if differences:
        old, new = manifest["versions"], new_manifest["versions"]
        versions = [f"{name} {old[name]} is now {new.get(name)}" for name in old if old[name] != new.get(name)]
        causes = [f"Since the run, {', '.join(versions)}."] if versions else []
        corrections = [item["message"] for item in new_manifest["diagnostics"] if item["code"] == "misread"]
        return False, _failure_lines(folder, differences + since + causes, corrections)
    estimates = as_result(stored, manifest, folder).estimates.height + len(stored.get("scan.csv", ()))
    files = " and ".join(counted(len(manifest[f"{kind}s"]), kind) for kind in ("input", "output"))
    reproduced = counted(new_manifest["sampling"]["sets"], "set")
    reproduced += f" and {counted(estimates, 'estimate')}" if estimates else ""
    others = counted(len(variants), "sensitivity analysis", "sensitivity analyses")
    return True, [
        f"Verified: {folder}",
        f"  {files} are unchanged. The study's folder is {study_folder(study)}.",
        f"  The study, run again, gives the same {reproduced}{', and passes the audit' * (AUDIT in rerun)}.",
        *[f"  The same checks were passed by {others}."] * bool(variants),
        *(f"  {line} Those numbers were not compared; run the study again to replace them." for line in since),
    ]


def _in_variant(name: str, lines: Iterable[str]) -> list[str]:
    return [f"In the sensitivity analysis {name}: {line}" for line in lines]


def _adopt(correction: Correction, stored: Contents, rerun: dict[str, Any]) -> bool:
    """Return whether a correction changes a stored run.

    If it leaves the ratios alone, the stored values replace the corrected ones in `rerun`, so that the run is verified.
    """
    if correction.file is None:
        return True
    old, new = stored.get(correction.file), rerun.get(correction.file)
    if old is None or new is None or len(old) != len(new):
        return False
    is_affected, names = pl.col("model") == correction.model, correction.columns
    limit = correction.tolerance

    def keeps_stored_value(name: str) -> pl.Expr:
        if limit is None:
            return is_affected
        return is_affected & pl.col(name).is_close(old[name], rel_tol=limit, abs_tol=limit / 10)

    rerun[correction.file] = new.with_columns(
        pl.when(keeps_stored_value(name)).then(old[name]).otherwise(name).alias(name) for name in names
    )
    return limit is None and not all(_agree(new[name], rerun[correction.file][name]) for name in names)


def _failure_lines(folder: Path, reasons: list[str], corrections: list[str]) -> list[str]:
    """List why a run is not verified, followed by the corrections to reading that apply to its inputs."""
    reasons = [
        *reasons,
        *(f"The run misread an input, and that has since been corrected. {one}" for one in corrections),
    ]
    return [f"Not verified: {folder}", *(f"  {reason}" for reason in reasons)]


def input_changes(study: AnyStudy, manifest: dict[str, Any]) -> list[str]:
    """Describe each input that has changed, is missing, or is new in an input folder or glob, in one line each."""
    base, recorded = study_folder(study), dict(manifest["inputs"])
    lines = []
    try:
        if isinstance(study, MatchedStudy):
            files = MatchedInputs(study).files
        else:
            inputs = Inputs(study, fits_models=False, measured=manifest["command"] == "run")
            files, stored_sets = inputs.files, inputs.stored_sets
            if stored_sets and stored_sets.summary()["draw_sha256"] != manifest["stored_sets"]["draw_sha256"]:
                lines.append(f"The stored sets in {study.sampling.sets} have changed.")
    except InputError:
        # The hashes may show the cause. If they do not, running the study will.
        files = [base / name for name in recorded if (base / name).is_file()]
    for file in sorted(files, key=lambda file: relative_path(file, base) not in recorded):
        current = fingerprint(file)
        # A file named by an absolute path may have moved relative to the study's folder.
        moved = [name for name in recorded if Path(name).name == file.name and not (base / name).exists()]
        candidates = [name for name in (relative_path(file, base),) if name in recorded] or moved
        name = next((name for name in candidates if recorded[name] == current), next(iter(candidates), None))
        if name is None:
            lines.append(f"The input {relative_path(file, base)} is new.")
        elif recorded.pop(name) != current:
            lines.append(f"The input {name} has changed.")
    unread = [name for name in recorded if (base / name).is_file()]
    lines += [f"The input {name} is no longer part of its table." for name in unread]
    return lines + [f"The input {name} is missing from {base}." for name in recorded if name not in unread]


def _output_changes(folder: Path, manifest: dict[str, Any]) -> list[str]:
    """Describe each output file that is missing or has changed, in one line each."""
    missing = [f"The output {name} is missing." for name in manifest["outputs"] if not (folder / name).exists()]
    return missing + [f"The output {name} has changed." for name in changed_outputs(folder, manifest)]


def _differences(stored: Contents, rerun: Contents, manifest: Contents, new_manifest: Contents) -> Iterator[str]:
    """Yield a line for each way in which the repeated run differs from the stored one, or fails its audit."""
    if manifest["seed"] != new_manifest["seed"]:
        yield "The seed in the manifest differs from the seed of its study."
    if manifest["draw_sha256"] != new_manifest["draw_sha256"]:
        yield "Drawing again gives different sets."
        return
    for name in (output.name for output in OUTPUTS if output.is_verified and output.name in stored):
        new = rerun[name]
        # A later release may add columns or reword a note.
        columns = [column for column in stored[name] if name == SETS or column.name != "note"]
        if differing := [old.name for old in columns if old.name not in new or not _agree(old, new[old.name])]:
            yield f"Running again gives a different {name}, in these columns: {', '.join(differing)}."
    if AUDIT in rerun and not rerun[AUDIT]["ok"]:
        yield "The sets fail the audit. Run nestedcc audit for the details."


def _agree(old: pl.Series, new: pl.Series) -> bool:
    """Return whether two columns are equal, allowing for rounding error in floating-point values."""
    if old.dtype == pl.Datetime and new.dtype == pl.Datetime:
        # A later release may store the same times in another unit, or mark them as UTC.
        old, new = (column.dt.replace_time_zone(None).dt.cast_time_unit("us") for column in (old, new))
    if old.equals(new):
        return True
    if len(old) != len(new) or not (old.dtype.is_float() and new.dtype.is_float()):
        return False
    return all(
        x == y or (None not in (x, y) and math.isclose(x, y, rel_tol=_RELATIVE_TOLERANCE, abs_tol=1e-10))
        for x, y in zip(old, new, strict=True)
    )
