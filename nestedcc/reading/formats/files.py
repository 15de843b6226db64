"""From a path, which is a file, a folder or a glob, to the files that it means."""

import glob
import os
from pathlib import Path
from typing import Literal

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, suggest

Format = Literal["parquet", "arrow", "text", "statistical", "workbook"]

_FORMATS: dict[str, Format] = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".arrow": "arrow",
    ".feather": "arrow",
    ".ipc": "arrow",
    ".csv": "text",
    ".tsv": "text",
    ".txt": "text",
    ".sas7bdat": "statistical",
    ".dta": "statistical",
    ".sav": "statistical",
    ".zsav": "statistical",
    ".xlsx": "workbook",
    ".xlsm": "workbook",
    ".xlsb": "workbook",
    ".xls": "workbook",
    ".ods": "workbook",
}
_PACKED = (".gz", ".zst")
_ARCHIVES = (*_PACKED, ".zip", ".bz2", ".xz")


def format_of(file: Path) -> Format:
    if (found := _format(file)) is not None:
        return found
    if file.suffix.lower() in _ARCHIVES:
        raise InputError(f"{file} is packed. Unpack it: only delimited text is read so, from {' or '.join(_PACKED)}.")
    raise InputError(
        f"{file} is not in a format that nestedcc reads. "
        f"Save it as a DuckDB or SQLite database, or with one of these endings: {', '.join(_FORMATS)}."
    )


def _format(file: Path) -> Format | None:
    found = _FORMATS.get(_unpacked(file).suffix.lower())
    return found if found == "text" or file == _unpacked(file) else None


def _unpacked(file: Path) -> Path:
    return file.with_suffix("") if file.suffix.lower() in _PACKED else file


def locate(path: str, base: Path) -> Path:
    """A relative path starts at `base`. A study written on Windows should run on the cluster."""
    return base / Path(path if (base / path).exists() else path.replace("\\", "/")).expanduser()


def find_database(path: str, base: Path) -> Path | None:
    """The file, if it is one of DuckDB or SQLite. Both use many endings, so it is known by its first bytes."""
    file = locate(path, base)
    if _format(file) in ("parquet", "arrow", "text") or not file.is_file():
        return None
    return file if is_sqlite(file) or _first_bytes(file)[8:12] == b"DUCK" else None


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
        files = _chosen(_in_folder(target))
    else:
        files = _matching(Path(path.replace("\\", "/")).expanduser(), base)
    if not files:
        raise InputError(f"No data file is at {target}. {_mend(target)}")
    files.sort(key=Path.as_posix)
    for other in files:
        if format_of(other) != format_of(files[0]):
            raise InputError(
                f"{target} holds files of different formats: {files[0].name} and {other.name}. "
                f"Choose one kind with a glob, such as *{files[0].suffix}."
            )
        if other != _unpacked(other) and _unpacked(other).exists() and _unpacked(other) in files:
            raise InputError(f"{target} holds {other.name} both packed and unpacked. Choose one kind with a glob.")
    return files


def _matching(pattern: Path, base: Path) -> list[Path]:
    folder = next((parent for parent in pattern.parents if (base / parent).is_dir()), Path())
    matches = glob.glob(str(pattern.relative_to(folder)), root_dir=base / folder, recursive=True)  # noqa: PTH207
    # Excel keeps a lock beside a workbook that is open.
    return [file for match in matches if (file := base / folder / match).is_file() and not file.name.startswith("~$")]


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
    return found


def _chosen(found: list[Path]) -> list[Path]:
    """Those of a folder's files that are its table. Others may be notes, a code book, or copies that were put by."""
    ranks = {file: rank for file in found if (rank := _rank(file)) is not None}
    notes = [file for file in found if file.suffix.lower() == ".txt"]
    first = min(ranks.values(), default=0)
    files = [file for file, rank in ranks.items() if rank == first]
    if not files or (first and any(map(_is_delimited, notes))):
        files = notes
    for file in sorted(set(found) - set(files)) if files else ():
        twin = file in notes and _first_bytes(file) == _first_bytes(files[0])
        if twin or file in ranks or file.suffix.lower() in _ARCHIVES:
            mend = (
                "name them all with a glob" if _format(file) == _format(files[0]) else f"save it like {files[0].name}"
            )
            warn("unread_file", f"If it belongs to the table, {mend}.", file=file)
    return files


def _is_delimited(file: Path) -> bool:
    """Whether its lines all have one separator equally often, as prose has not."""
    with file.open("rb") as opened:
        lines = [line for line in opened.read(1 << 16).splitlines()[:-1][-20:] if line.strip()]
    return (
        any(len({line.count(sign) for line in lines}) == 1 and sign in lines[0] for sign in b",;\t|") and len(lines) > 1
    )


def _rank(file: Path) -> int | None:
    if _format(file) is None or file.suffix.lower() == ".txt":
        return None
    return 1 if file != _unpacked(file) else {"statistical": 2, "workbook": 3}.get(format_of(file), 0)


def _is_data(name: str) -> bool:
    # Spark and its kin keep their bookkeeping under such names.
    return not name.startswith((".", "_", "~$")) or "=" in name


def _mend(target: Path) -> str:
    if target.is_dir():
        return "The folder holds no file in a format that nestedcc reads."
    rule = "Correct the path; in a study file, it starts from that file's folder."
    nearby = sorted(file.name for file in target.parent.glob("*") if _format(file))
    return f"{rule} {suggest(target.name, nearby, 'data files there')}" if nearby else rule
