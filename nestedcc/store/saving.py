"""Write a run into its folder without losing anything that is already there. The caller must hold the folder's lock."""

from collections.abc import Iterable, Mapping
from os.path import lexists
from pathlib import Path
from typing import Any

from nestedcc.core.errors import InputError
from nestedcc.store.files import write_json
from nestedcc.store.input_paths import record_input_paths
from nestedcc.store.manifest import MANIFEST, fingerprint, read_manifest
from nestedcc.store.outputs import (
    OUTPUTS,
    VARIANTS,
    Output,
    OutputOptions,
    changed_outputs,
    files_in,
    output_named,
    variant_file,
)
from nestedcc.store.updates import atomic_update
from nestedcc.study.schema import AnyStudy, study_folder, variants_of


def check_destination(
    folder: Path, study: AnyStudy, options: OutputOptions, force: bool, draw_hash: str | None
) -> None:
    """Raise an InputError if writing to the folder would lose a user's file, an edited output or a different draw.

    `force` allows the last two. `draw_hash` is None if the sets have not been drawn yet.
    """
    previous = _previous_manifest(folder)
    # Which figures there will be is not known yet, so any file with the name of one counts.
    names = [*(output.name for output in OUTPUTS), *files_in(folder)]
    affected = [
        name
        for name, output in _outputs_of(names).items()
        if (output.is_reserved or output.is_wanted(study, options) or name in previous["outputs"])
        and not (output.is_kept_by_run and options.command == "run")
    ]
    variants = study.sensitivity if options.command == "run" else {}
    for path in (path for name in variants for path in (folder / VARIANTS, folder / VARIANTS / name)):
        if lexists(path) and not path.is_dir():
            raise InputError(f"{path} is a file, but the run needs a folder there. Move it, or choose another folder.")
    for name in affected:
        if lexists(folder / name) and name not in previous["outputs"]:
            caveat = "" if previous["outputs"] else f", or its {MANIFEST} is lost and it may be a drawn sample"
            raise InputError(f"{folder / name} was not written by nestedcc{caveat}. Move it, or choose another folder.")
    if force or not previous["outputs"]:
        return
    # The sets of [matched] are still in their own file, so nothing is lost if they are replaced.
    if draw_hash not in (None, previous["draw_sha256"]) and "matched" not in previous.get("study", {}):
        raise InputError(
            f"{folder} holds a different draw, which may already be in use. "
            "Choose another folder with --out, or replace it with --force (in Python, force=True). "
            "Either way, new sets are drawn. To keep the old ones, name their folder as sets under [sampling]."
        )
    for name in changed_outputs(folder, previous):
        if name in affected:
            hint = "Move it away, or use --force (in Python, force=True) to keep it under another name."
            raise InputError(f"{folder / name} has been changed since nestedcc wrote it. {hint}")


def save(
    contents: Mapping[str, Any],
    manifest: dict[str, Any],
    folder: Path,
    study: AnyStudy,
    options: OutputOptions,
    force: bool,
) -> dict[str, Any]:
    """Write the output files, whose `contents` are given by file name. Return the manifest as it was written."""
    check_destination(folder, study, options, force, manifest["draw_sha256"])
    previous = _previous_manifest(folder)
    outputs = _outputs_of([*contents, *previous["outputs"]])
    existing = {name: hashes for name, hashes in previous["outputs"].items() if name in outputs}
    # The laboratory may be working from the lists that `sample` wrote for this draw.
    keeps_lists = options.command == "run" and previous["draw_sha256"] == manifest["draw_sha256"]
    kept = {name: hashes for name, hashes in existing.items() if keeps_lists and outputs[name].is_kept_by_run}
    replaced = {name: hashes for name, hashes in existing.items() if name not in kept}
    variants = variants_of(study) if "sensitivity" in manifest else {}
    manifests = {variant_file(name, MANIFEST): variant for name, variant in variants.items()}
    inputs = {
        study_folder(study) / name
        for one in (manifest, *map(contents.__getitem__, manifests))
        for name in one["inputs"]
    }
    for name in replaced:
        if (folder / name).exists() and any(file.exists() and file.samefile(folder / name) for file in inputs):
            raise InputError(f"{folder / name} is an input of the study, and the run would replace it. Move it away.")
    if (folder / MANIFEST).exists():
        replaced[MANIFEST] = fingerprint(folder / MANIFEST)

    with atomic_update(folder, replaced) as staging:
        written: dict[str, Any] = {}
        for name, content in contents.items():
            (staging / name).parent.mkdir(parents=True, exist_ok=True)
            if name in manifests:
                # A variant's manifest comes after its other files.
                own = {Path(file).name: written[file] for file in written if Path(file).parent == Path(name).parent}
                content = content | record_input_paths(manifests[name], (folder / name).parent) | {"outputs": own}
            outputs[name].write(content, staging / name)
            written[name] = fingerprint(staging / name)
        written |= kept
        for name, hashes in existing.items():
            if not force and outputs[name].is_kept_by_run and written.get(name) != hashes:
                raise InputError(
                    f"{folder / name} has different batches, and may already be at the laboratory. Restore batch_size "
                    "and the seed, choose another folder with --out, or replace it with --force."
                )
        manifest = manifest | record_input_paths(study, folder) | {"outputs": written}
        write_json(manifest, staging / MANIFEST)
    return manifest


def _outputs_of(names: Iterable[str]) -> dict[str, Output]:
    """Map each of these names that is the name of an output file to its declaration."""
    return {name: output for name in names if (output := output_named(name))}


def _previous_manifest(folder: Path) -> dict[str, Any]:
    """Read the folder's manifest, or return an empty one if the folder holds no run."""
    return read_manifest(folder) if lexists(folder / MANIFEST) else {"outputs": {}, "draw_sha256": None}
