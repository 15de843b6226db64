"""Write replicates to a folder that may also hold a run, without damaging either."""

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
from nestedcc.store.updates import atomic_update, lock_folder
from nestedcc.study.schema import Study, study_folder

*_TABLES, _PAGE, _MANIFEST = REPLICATES


def replicate_into(
    folder: Path, study: Study, draws: int, controls: Sequence[int], threads: int | None, force: bool
) -> Replicates:
    """Replicate a study and write the outputs to `folder`. The folder is checked before the work starts."""
    with lock_folder(folder):
        _replaceable_files(folder, force)
        result = replicate(study, draws, controls, threads)
        with atomic_update(folder, _replaceable_files(folder, force)) as staging:
            for name, table in zip(_TABLES, (result.summary, result.draws), strict=True):
                write_csv(table, staging / name)
            page = replicates_page(result.summary, result.manifest, result.warnings, result.fewest_cases)
            (staging / _PAGE).write_bytes(page.encode())
            outputs = {name: fingerprint(staging / name) for name in (*_TABLES, _PAGE)}
            entries = {"study_folder": relative_path(study_folder(study), folder), "outputs": outputs}
            write_json(result.manifest | entries, staging / _MANIFEST)
    return result


def _replaceable_files(folder: Path, force: bool) -> dict[str, Any]:
    """Return the fingerprints of the files that an earlier replicate command wrote, which may be replaced.

    Any other file with the name of an output is an error, unless `force` is set, in which case it is renamed later.
    """
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        recorded = dict(manifest["outputs"]) | {_MANIFEST: fingerprint(folder / _MANIFEST)}
    except (OSError, ValueError, KeyError, TypeError):
        recorded = {}
    for file in (folder / name for name in REPLICATES):
        if lexists(file) and not force and not (file.is_file() and fingerprint(file) == recorded.get(file.name)):
            hint = "Move it away, choose another folder with --out, or have it renamed with --force."
            raise InputError(f"{file} is not as nestedcc wrote it. {hint}")
    return {name: recorded[name] for name in recorded if name in REPLICATES}
