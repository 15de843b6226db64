"""Find the files that a path refers to. The path may be a file, a folder or a glob."""

import glob
import os
import re
from functools import partial
from pathlib import Path
from typing import Literal

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, suggest
from nestedcc.reading.changes import watch
from nestedcc.reading.formats.compression import first_bytes
from nestedcc.reading.formats.text_bytes import decode_text

Format = Literal["parquet", "arrow", "text", "statistical", "workbook", "r"]

_FORMATS: dict[str, Format] = {
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".arrow", ".feather", ".ipc"], "arrow"),
    **dict.fromkeys([".csv", ".tsv", ".txt", ".tab"], "text"),
    **dict.fromkeys([".sas7bdat", ".xpt", ".dta", ".sav", ".zsav"], "statistical"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], "workbook"),
    **dict.fromkeys([".rds", ".rdata", ".rda"], "r"),
}
_COMPRESSED = (".gz", ".zst", ".bz2", ".xz")
_ARCHIVES = (*_COMPRESSED, ".zip")
# In a folder, these are read only if it holds nothing else.
_LAST_CHOICES = (".tab", ".xpt", ".rds", ".rdata", ".rda", ".bz2", ".xz")
# Logs, documents and scripts can look like delimited text.
_NOTES = (".log", ".err", ".md", ".toml", ".yaml", ".yml", ".r", ".py", ".sas", ".do", ".sql", ".bak")
_SAMPLE_BYTES = 1 << 16


def format_of(file: Path) -> Format:
    """Return a file's format from its extension or else its content, or raise an InputError if it is not supported."""
    if (kind := _known_format(file) or _format_of_content(file)) is not None:
        return kind
    if file.suffix.lower() in _ARCHIVES:
        raise InputError(f"{file} is compressed. Decompress it, since only delimited text is read while compressed.")
    hint = f"Save it as a DuckDB or SQLite database, or with one of these extensions: {', '.join(_FORMATS)}."
    raise InputError(f"{file} is not in a format that nestedcc reads. {hint}")


def is_data_file(file: Path) -> bool:
    """Return whether a file has the extension of a format that can be read."""
    return _known_format(file) is not None


def _format_of_content(file: Path) -> Format | None:
    """Recognise Parquet, which Hive writes without an extension, and text that is not JSON, XML or a PDF."""
    if _uncompressed_name(file).suffix.lower() in _FORMATS:
        return None
    start = first_bytes(file, _SAMPLE_BYTES)
    if start.startswith(b"PAR1\x15"):
        return "parquet" if file == _uncompressed_name(file) else None
    text = decode_text(start).lstrip()
    return "text" if text and not re.search(r"\A([{<]|\[\s*[\[{]|%PDF)|[\x00-\x08].*[\x00-\x08]", text) else None


def _known_format(file: Path) -> Format | None:
    """Return a file's format from its extension, or None. Only delimited text may be compressed."""
    kind = _FORMATS.get(_uncompressed_name(file).suffix.lower())
    return kind if kind == "text" or file == _uncompressed_name(file) else None


def _uncompressed_name(file: Path) -> Path:
    return file.with_suffix("") if file.suffix.lower() in _COMPRESSED else file


def locate(path: str, base: Path) -> Path:
    """Resolve a path, starting from `base` if it is relative.

    Backslashes are accepted as separators, so that a study written on Windows also runs on a cluster.
    """
    return base / (path if (base / path).exists() else _expand(path))


def _expand(path: str) -> Path:
    """Convert backslashes, and expand ~ to the home folder. Path.expanduser would fail on ~a.csv."""
    return Path(os.path.expanduser(path.replace("\\", "/")))  # noqa: PTH111


def find_database(path: str, base: Path) -> Path | None:
    """Return the file if it is a DuckDB or SQLite database, and otherwise None.

    Both use many different extensions, so a database is recognised by its first bytes.
    """
    file = locate(path, base)
    if _known_format(file) in ("parquet", "arrow", "text") or not file.is_file():
        return None
    return file if is_sqlite(file) or _signature(file)[8:12] == b"DUCK" else None


def is_sqlite(file: Path) -> bool:
    return _signature(file) == b"SQLite format 3\0"


def _signature(file: Path) -> bytes:
    with file.open("rb") as opened:
        return opened.read(16)


def find_files(path: str, base: Path) -> list[Path]:
    """List the data files at a path, sorted. They must have one format. They are watched for changes from now on."""
    target = locate(path, base)
    # The name of an existing file is never read as a pattern, even if it contains brackets.
    if target.is_file():
        watch(lambda: [target])
        files = [target]
    elif target.is_dir():
        files = _select_table_files(_list_files(target))
        suffixes = {file.suffix for file in files}
        watch(lambda: (file for file in _list_files(target) if file.suffix in suffixes))
    else:
        watch(matches := partial(_glob_files, _expand(path), base))
        files = matches()
    if not files:
        raise InputError(f"No data file is at {target}. {_path_hint(target)}")
    files.sort(key=Path.as_posix)
    kind = format_of(files[0])
    for file in files[1:]:
        if format_of(file) != kind:
            cause = f"{target} holds files of different formats: {files[0].name} and {file.name}."
            raise InputError(f"{cause} Choose one kind with a glob, such as *{files[0].suffix}.")
        if file != _uncompressed_name(file) and _uncompressed_name(file).exists() and _uncompressed_name(file) in files:
            raise InputError(f"{target} holds {file.name} both compressed and uncompressed. Choose one with a glob.")
    return files


def _glob_files(pattern: Path, base: Path) -> list[Path]:
    """List the files that match a glob pattern."""
    folder = next((parent for parent in pattern.parents if (base / parent).is_dir()), Path())
    matches = glob.glob(str(pattern.relative_to(folder)), root_dir=base / folder, recursive=True)  # noqa: PTH207
    # Excel keeps a lock file next to a workbook that is open.
    return [file for match in matches if (file := base / folder / match).is_file() and not file.name.startswith("~$")]


def _list_files(folder: Path) -> list[Path]:
    """List the files in a folder and its subfolders, except for hidden and bookkeeping files."""
    files, visited = [], set()
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        # A symbolic link may form a cycle.
        if (real := Path(parent).resolve()) in visited:
            subfolders.clear()
            continue
        visited.add(real)
        subfolders[:] = sorted(filter(_is_data_name, subfolders))
        files += [Path(parent, name) for name in sorted(names) if _is_data_name(name) and Path(parent, name).is_file()]
    return files


def _select_table_files(candidates: list[Path]) -> list[Path]:
    """Select the files in a folder that make up its table, and warn about skipped files that look like data.

    The other files may be notes, a codebook or backup copies.
    """
    ranks = {file: rank for file in candidates if (rank := _rank(file)) is not None}
    txt_files = [file for file in candidates if file.suffix.lower() == ".txt"]
    best_rank = min(ranks.values(), default=0)
    files = [file for file, rank in ranks.items() if rank == best_rank]
    if not files or (best_rank and any(map(_is_delimited, txt_files))):
        files = txt_files
    unknown = [file for file in candidates if _known_format(file) is None and _holds_a_table(file)]
    if unknown and not any(file in ranks or _is_delimited(file) for file in files):
        files = unknown
    for file in sorted(set(candidates) - set(files)) if files else ():
        has_same_start = file in txt_files and _signature(file) == _signature(files[0])
        if has_same_start or file in ranks or file in unknown or file.suffix.lower() in _ARCHIVES:
            is_same_format = (format_of(file) if file in unknown else _known_format(file)) == format_of(files[0])
            fix = "name all the files with a glob" if is_same_format else f"save it in the format of {files[0].name}"
            warn("unread_file", f"If it belongs to the table, {fix}.", file=file)
    return files


def _holds_a_table(file: Path) -> bool:
    """Check whether a file with an unknown extension is Parquet or delimited text."""
    if file.suffix.lower() in _NOTES:
        return False
    try:
        return (kind := _format_of_content(file)) == "parquet" or (kind == "text" and _is_delimited(file))
    except OSError:
        return False


def _is_delimited(file: Path) -> bool:
    """Check whether the sampled lines all have the same number of one separator, which prose does not."""
    lines = [line for line in first_bytes(file, _SAMPLE_BYTES).splitlines()[:-1][-20:] if line.strip()]
    counts = ({line.count(separator) for line in lines} for separator in b",;\t|")
    return len(lines) > 1 and any(len(distinct) == 1 and 0 not in distinct for distinct in counts)


def _rank(file: Path) -> int | None:
    """Rank a file as a candidate for its folder's table. The lowest rank wins, and None means unranked."""
    if _known_format(file) is None or file.suffix.lower() == ".txt":
        return None
    if {file.suffix.lower(), _uncompressed_name(file).suffix.lower()} & set(_LAST_CHOICES):
        return 4 + ("text", "statistical", "r").index(format_of(file)) + 3 * (file != _uncompressed_name(file))
    return 1 if file != _uncompressed_name(file) else {"statistical": 2, "workbook": 3}.get(format_of(file), 0)


def _is_data_name(name: str) -> bool:
    """Check that a name is not of the kind that Spark and similar tools give to their bookkeeping files."""
    return not name.startswith((".", "_", "~$")) or "=" in name


def _path_hint(target: Path) -> str:
    """Write the hint for a path at which there is no data file."""
    if target.is_dir():
        return "The folder holds no file in a format that nestedcc reads."
    rule = "Correct the path. In a study file, a relative path starts from that file's folder."
    nearby = sorted(file.name for file in target.parent.glob("*") if _known_format(file))
    return f"{rule} {suggest(target.name, nearby, 'data files there')}" if nearby else rule
