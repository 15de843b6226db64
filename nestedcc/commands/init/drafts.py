"""Draft the text of a study file from a cohort's data file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from nestedcc.commands.init.guessing import guess_roles
from nestedcc.commands.init.matched import matched_study_text
from nestedcc.commands.init.omop import cdm_study_text, find_cdm
from nestedcc.commands.init.writing import study_text
from nestedcc.core.diagnostics import collect_warnings
from nestedcc.reading.failures import read_errors
from nestedcc.reading.options import COMMAND_LINE, FileOptions
from nestedcc.reading.tables import open_stored
from nestedcc.store.manifest import relative_path
from nestedcc.study.file_keys import FileKeys, with_file_keys


def draft_study(file: Path, table: str | None, keys: Mapping[str, Any], out: Path) -> str:
    """Return the text of a study file for a cohort, or for matched sets.

    Args:
        file: The cohort's data file, or a folder or database in the OMOP Common Data Model.
        table: The table to read, if the file is a database.
        keys: The study keys that say how to read the file.
        out: Where the study file will be saved. A relative `file` is written relative to it.
    """
    options = with_file_keys(FileOptions(), FileKeys.checked(**keys), COMMAND_LINE)
    path = file.as_posix() if file.is_absolute() else relative_path(file, out.parent)
    with read_errors(str(file)):
        cdm = {} if table else find_cdm(file, path)
    if cdm:
        return cdm_study_text(cdm, keys, out.name)
    file_keys = {"path": path, **({"table": table} if table else {}), **keys}
    # Most columns will not be used, so hide their warnings. The command check warns about those that are used.
    with collect_warnings(log=False):
        if text := matched_study_text(open_stored(str(file), table, Path(), options), file_keys, out.name):
            return text
        # Messages about a column go into the study file, so they must name its keys instead of command-line options.
        draft = guess_roles(open_stored(str(file), table, Path(), replace(options, home="[cohort]")))
    return study_text(draft, file_keys, out.name)
