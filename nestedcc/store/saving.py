"""Writing a run into its folder, without harm to what is there. The caller holds the folder."""

from collections.abc import Mapping
from os.path import lexists
from pathlib import Path
from typing import Any

from nestedcc.core.errors import InputError
from nestedcc.store.files import write_json
from nestedcc.store.input_paths import record_input_paths
from nestedcc.store.manifest import MANIFEST, fingerprint, read_manifest
from nestedcc.store.outputs import OUTPUTS, OutputOptions, changed_outputs
from nestedcc.store.updates import updating
from nestedcc.study.schema import Study, study_folder


def check_destination(folder: Path, study: Study, options: OutputOptions, force: bool, draw_hash: str | None) -> None:
    """Refuse a folder in which writing would lose something. Before the draw, its hash is None."""
    earlier = _earlier(folder)
    at_stake = [
        output.name
        for output in OUTPUTS
        if (output.is_reserved or output.is_wanted(study, options) or output.name in earlier["outputs"])
        and not (output.is_kept_by_run and options.command == "run")
    ]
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


def save(
    contents: Mapping[str, Any],
    manifest: dict[str, Any],
    folder: Path,
    study: Study,
    options: OutputOptions,
    force: bool,
) -> dict[str, Any]:
    """Write the contents of the output files, by their names. Return the manifest as it was written."""
    check_destination(folder, study, options, force, manifest["draw_sha256"])
    earlier, outputs = _earlier(folder), {output.name: output for output in OUTPUTS}
    ours = {name: hashes for name, hashes in earlier["outputs"].items() if name in outputs}
    # The laboratory may be working from the lists that `sample` wrote for this draw.
    keeps_lists = options.command == "run" and earlier["draw_sha256"] == manifest["draw_sha256"]
    kept = {name: hashes for name, hashes in ours.items() if keeps_lists and outputs[name].is_kept_by_run}
    replaced = {name: hashes for name, hashes in ours.items() if name not in kept}
    read = [study_folder(study) / name for name in manifest["inputs"]]
    for name in replaced:
        if (folder / name).exists() and any(file.exists() and file.samefile(folder / name) for file in read):
            raise InputError(f"{folder / name} is an input of the study, and the run would replace it. Move it away.")
    if (folder / MANIFEST).exists():
        replaced[MANIFEST] = fingerprint(folder / MANIFEST)

    with updating(folder, replaced) as staging:
        for name, content in contents.items():
            outputs[name].write(content, staging / name)
        written = {name: fingerprint(staging / name) for name in contents} | kept
        for name, hashes in ours.items():
            if not force and outputs[name].is_kept_by_run and written.get(name) != hashes:
                raise InputError(
                    f"{folder / name} has other batches, and may already be at the laboratory. Restore batch_size and "
                    "the seed, choose another folder with --out, or replace it with --force."
                )
        manifest = manifest | record_input_paths(study, folder) | {"outputs": written}
        write_json(manifest, staging / MANIFEST)
    return manifest


def _earlier(folder: Path) -> dict[str, Any]:
    return read_manifest(folder) if lexists(folder / MANIFEST) else {"outputs": {}, "draw_sha256": None}
