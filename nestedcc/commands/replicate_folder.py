"""Writing replicates into a folder, which may also hold a run, without harm to either."""

import json
from collections.abc import Sequence
from os.path import lexists
from pathlib import Path
from typing import Any

from nestedcc.commands.replicate import Replicates, replicate
from nestedcc.core.errors import InputError
from nestedcc.report.pages import replicates_page
from nestedcc.store.files import write_csv, write_json
from nestedcc.store.manifest import fingerprint, relative_path
from nestedcc.store.outputs import REPLICATES
from nestedcc.store.updates import lock_folder, updating
from nestedcc.study.schema import Study, study_folder

*_TABLES, _PAGE, _MANIFEST = REPLICATES


def replicate_into(
    folder: Path, study: Study, draws: int, controls: Sequence[int], threads: int | None, force: bool
) -> Replicates:
    with lock_folder(folder):
        _replaceable(folder, force)
        found = replicate(study, draws, controls, threads)
        with updating(folder, _replaceable(folder, force)) as staging:
            for name, table in zip(_TABLES, (found.summary, found.draws), strict=True):
                write_csv(table, staging / name)
            (staging / _PAGE).write_bytes(replicates_page(found.summary, found.manifest, found.warnings).encode())
            outputs = {name: fingerprint(staging / name) for name in (*_TABLES, _PAGE)}
            place = {"study_folder": relative_path(study_folder(study), folder), "outputs": outputs}
            write_json(found.manifest | place, staging / _MANIFEST)
    return found


def _replaceable(folder: Path, force: bool) -> dict[str, Any]:
    """Earlier replicates, with their fingerprints. With `force`, any other file of such a name will be renamed."""
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        ours = dict(manifest["outputs"]) | {_MANIFEST: fingerprint(folder / _MANIFEST)}
    except (OSError, ValueError, KeyError, TypeError):
        ours = {}
    for file in (folder / name for name in REPLICATES):
        if lexists(file) and not force and not (file.is_file() and fingerprint(file) == ours.get(file.name)):
            raise InputError(
                f"{file} is not as nestedcc wrote it. Move it away, choose another folder with --out, "
                "or have it renamed with --force."
            )
    return {name: found for name, found in ours.items() if name in REPLICATES}
