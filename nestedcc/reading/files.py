"""From a path, which is a file, a folder or a glob, to the files that it means."""

import glob
import os
from pathlib import Path
from typing import Literal

from nestedcc.errors import InputError, suggest
from nestedcc.notices import warn

Format = Literal["parquet", "arrow", "text"]

_FORMATS: dict[str, Format] = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".arrow": "arrow",
    ".feather": "arrow",
    ".ipc": "arrow",
    ".csv": "text",
    ".tsv": "text",
    ".txt": "text",
}
_UNREAD_DATA = (".gz", ".zst", ".zip", ".bz2", ".xz", ".sas7bdat", ".dta", ".sav", ".xlsx", ".xls")


def format_of(file: Path) -> Format:
    if file.suffix.lower() not in _FORMATS:
        raise InputError(
            f"{file} is not in a format that nestedcc reads. "
            f"Save it as a DuckDB or SQLite database, or as Parquet, Arrow or CSV: {', '.join(_FORMATS)}."
        )
    return _FORMATS[file.suffix.lower()]


def locate(path: str, base: Path) -> Path:
    """A relative path starts at `base`. A study written on Windows should run on the cluster."""
    return base / Path(path if (base / path).exists() else path.replace("\\", "/")).expanduser()


def find_database(path: str, base: Path) -> Path | None:
    """The file, if it is one of DuckDB or SQLite. Both use many endings, so it is known by its first bytes."""
    file = locate(path, base)
    if file.suffix.lower() in _FORMATS or not file.is_file():
        return None
    return file if is_sqlite(file) or _first_bytes(file)[8:12] == b"DUCK" else None


def marked_encoding(raw: bytes) -> str:
    """UTF-8, unless a byte-order mark says otherwise. Notepad and PowerShell mark the files that they save."""
    return "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"


def is_sqlite(file: Path) -> bool:
    return _first_bytes(file) == b"SQLite format 3\0"


def _first_bytes(file: Path) -> bytes:
    with file.open("rb") as opened:
        return opened.read(16)


def find_files(path: str, base: Path) -> list[Path]:
    """The files of one table, in the order of their names."""
    target = locate(path, base)
    # A name that exists is never a pattern, whatever brackets it has.
    if target.is_file():
        files = [target]
    elif target.is_dir():
        files = _in_folder(target)
    else:
        pattern = str(Path(path.replace("\\", "/")).expanduser())
        matches = glob.glob(pattern, root_dir=base, recursive=True)  # noqa: PTH207 (Path.glob refuses absolute ones)
        files = [base / match for match in matches if (base / match).is_file()]
    if not files:
        raise InputError(f"No data file is at {target}. {_mend(target)}")
    files.sort(key=Path.as_posix)
    for other in files:
        if format_of(other) != format_of(files[0]):
            raise InputError(
                f"{target} holds files of different formats: {files[0].name} and {other.name}. "
                f"Choose one kind with a glob, such as *{files[0].suffix}."
            )
    return files


def _in_folder(folder: Path) -> list[Path]:
    found, visited = [], set()
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        # A link may lead back to where it came from.
        if (real := Path(parent).resolve()) in visited:
            subfolders.clear()
            continue
        visited.add(real)
        subfolders[:] = sorted(filter(_is_data, subfolders))
        found += [Path(parent, name) for name in sorted(names) if _is_data(name) and Path(parent, name).is_file()]
    files = [file for file in found if file.suffix.lower() in _FORMATS]
    # Beside other data, a .txt is a note about them.
    files = [file for file in files if file.suffix.lower() != ".txt"] or files
    for file in sorted(set(found) - set(files)) if files else ():
        twin = file.suffix.lower() == ".txt" and _first_bytes(file) == _first_bytes(files[0])
        if twin or file.suffix.lower() in _UNREAD_DATA:
            warn(f"{file} looks like data, but is not read. If it belongs to the table, save it like {files[0].name}.")
    return files


def _is_data(name: str) -> bool:
    # Spark and its kin keep their bookkeeping under such names.
    return not name.startswith((".", "_")) or "=" in name


def _mend(target: Path) -> str:
    if target.is_dir():
        return "The folder holds no Parquet, Arrow or CSV file."
    rule = "Correct the path; in a study file, it starts from that file's folder."
    nearby = sorted(file.name for file in target.parent.glob("*") if file.suffix.lower() in _FORMATS)
    return f"{rule} {suggest(target.name, nearby, 'data files there')}" if nearby else rule
