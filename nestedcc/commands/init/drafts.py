"""From a file to the text of its study."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from nestedcc.commands.init.columns import read_columns
from nestedcc.commands.init.guessing import guess
from nestedcc.commands.init.writing import study_text
from nestedcc.core.diagnostics import collect_warnings
from nestedcc.reading.options import COMMAND_LINE, FileOptions
from nestedcc.reading.tables import open_stored
from nestedcc.store.manifest import relative_path
from nestedcc.study.file_keys import FileKeys, with_file_keys


def draft_study(file: Path, table: str | None, keys: Mapping[str, Any], out: Path) -> str:
    """`keys` say how to read the file. The study is to be saved as `out`."""
    options = with_file_keys(FileOptions(), FileKeys.checked(**keys), COMMAND_LINE)
    # Most columns will not be used. A check warns of those that are.
    with collect_warnings(log=False):
        open_stored(str(file), table, Path(), options)
        # What is said of a column is for the study file, and no longer for the command line.
        columns = read_columns(open_stored(str(file), table, Path(), replace(options, home="[cohort]")))
    path = file.as_posix() if file.is_absolute() else relative_path(file, out.parent)
    return study_text(guess(columns), columns, {"path": path, **({"table": table} if table else {}), **keys}, out.name)
