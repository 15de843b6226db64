"""Recognise folders in which only some of the data files belong to the table.

Delta Lake, Iceberg and Hudi keep the files of earlier versions beside the current ones, and a job that has not finished
leaves part of its output. Reading every file would then count some rows twice, or miss some.
"""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from nestedcc.core.errors import InputError, first_line, missing_extra

_EXPORT = "Write the table's current rows to a new folder as plain Parquet, and name that folder."
_ICEBERG_METADATA = re.compile(r"version-hint\.text|(v?\d+|\d+-.+)(\.gz)?\.metadata\.json(\.gz)?")
_STAGING_FOLDER = re.compile(r"_temporary|\.spark-staging-.*|\.hive-staging.*")
_PARTIAL_FILE = re.compile(r".+\.(_COPYING_|inprogress(\..+)?)")
# The other features change what the data files mean, or which of their rows are live.
_HARMLESS_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "typeWidening-preview"}
_HARMLESS_FEATURES |= {"variantType", "variantType-preview"}
# These are harmless until the table uses them, which is checked separately.
_HARMLESS_FEATURES |= {"columnMapping", "deletionVectors"}


@dataclass(frozen=True)
class DeltaTable:
    """The current version of a Delta table.

    Attributes:
        folder: The table's folder.
        version: The number of the version.
        names: The table's columns. A file that was written before a column was added lacks it.
        files: The live files, each as its `real_path`.
        partitions: The values of the partition columns, with a row for each of `files`.
    """

    folder: Path
    version: int
    names: list[str]
    files: list[Path]
    partitions: pl.DataFrame


def find_delta_table(files: Sequence[Path]) -> DeltaTable | None:
    """Open the Delta table that these Parquet files lie in, if any. Refuse the other table formats."""
    tables = set()
    holders = {
        direct: {*_with_parents(direct), *_with_parents(direct.resolve())} for direct in {f.parent for f in files}
    }
    for folder in sorted(set().union(*holders.values())):
        if (folder / "_delta_log").is_dir():
            tables.add(folder)
        elif name := _other_format(folder):
            cause = f"{folder} is {name}, which nestedcc cannot read. Its files may include old or uncommitted rows."
            raise InputError(f"{cause} {_EXPORT}")
    if not tables:
        return None
    folder = max(tables, key=lambda folder: len(folder.parts))
    if not all(folder in folders for folders in holders.values()):
        raise InputError(f"{folder} is a Delta table, but the path includes other files too. Name that folder alone.")
    return _open_delta(folder)


def check_committed(target: Path, files: Sequence[Path]) -> None:
    """Raise an InputError if the job that wrote these files, which the path `target` names, has not committed them."""
    data_names, parents = {file.name for file in files}, {_absolute(file).parent for file in files}
    top = _absolute(next(folder for folder in (target, *target.parents) if folder.is_dir()))
    folders = {folder for parent in parents for folder in _with_parents(parent) if folder.is_relative_to(top)}
    for folder in sorted(folders):
        names = {path.name for path in folder.iterdir()}
        for name in sorted(names - data_names):
            if (_STAGING_FOLDER.fullmatch(name) and folder / name in folders) or _is_uncommitted(folder / name, names):
                raise InputError(
                    f"{folder} holds uncommitted files ({name}), so the job that writes it has not finished, and rows "
                    f"may be missing. Wait for the job, or run it again. If the table is complete, remove {name}."
                )
            if name.startswith("_committed_") and (old := sorted(_removed_by(folder / name) & data_names)):
                raise InputError(f"{folder} still holds {old[0]}, which {name} has replaced. {_EXPORT}")


def real_path(file: Path) -> Path:
    """Resolve any links in the path of a file's folder, so that two paths of one file become equal."""
    return file.parent.resolve() / file.name


def _absolute(path: Path) -> Path:
    """Make a path absolute, without following links."""
    return Path(os.path.normpath(path.absolute()))


def _is_uncommitted(path: Path, siblings: set[str]) -> bool:
    """Check whether a file or folder is one that Hadoop, Spark or Databricks removes or confirms when a job ends."""
    if path.name.startswith("_started_"):
        return path.name.replace("_started_", "_committed_") not in siblings
    if _STAGING_FOLDER.fullmatch(path.name):
        return "_SUCCESS" not in siblings and any(file.is_file() for file in path.rglob("*"))
    return bool(_PARTIAL_FILE.fullmatch(path.name))


def _removed_by(marker: Path) -> set[str]:
    """Read the names of the files that a commit on Databricks has replaced."""
    try:
        return set(json.loads(marker.read_bytes())["removed"])
    except (ValueError, KeyError, TypeError):
        return set()


def _with_parents(folder: Path) -> list[Path]:
    return [folder := _absolute(folder), *folder.parents]


def _other_format(folder: Path) -> str | None:
    """Name the unsupported table format of this folder, or return None."""
    if (folder / ".hoodie").is_dir():
        return "an Apache Hudi table"
    if (folder / "_spark_metadata").is_dir():
        return "the output of a Spark streaming job"
    is_iceberg = any(_ICEBERG_METADATA.fullmatch(file.name) for file in (folder / "metadata").glob("*"))
    return "an Apache Iceberg table" if is_iceberg else None


def _open_delta(folder: Path) -> DeltaTable:
    """Read the log of a Delta table."""
    try:
        import deltalake
    except ImportError:
        raise missing_extra(f"{folder} is a Delta table. Reading it", "deltalake", "delta") from None
    try:
        table = deltalake.DeltaTable(folder)
        if feature := _unsupported_feature(table):
            raise InputError(f"The Delta table {folder} uses {feature}, which nestedcc cannot read. {_EXPORT}")
        actions = pl.DataFrame(table.get_add_actions(flatten=True))
    except deltalake.exceptions.DeltaError as error:
        cause = f"The log of the Delta table {folder} cannot be read: {first_line(error)}."
        raise InputError(f"{cause} Copy the table again, with the whole of its _delta_log.") from None
    if actions.is_empty():
        raise InputError(
            f"The Delta table {folder} has no rows in its current version. Check that it is the right one."
        )
    files = [_absolute(folder / unquote(path)) for path in actions["path"]]
    for file, size in zip(files, actions["size_bytes"], strict=True):
        if not (file.is_relative_to(folder) and file.is_file() and file.stat().st_size == size):
            cause = f"The Delta table {folder} needs {file}, which is missing, incomplete or outside its folder."
            raise InputError(f"{cause} Copy the whole table again.")
    partitions = [actions[f"partition.{name}"].alias(name) for name in table.metadata().partition_columns]
    names = [field.name for field in table.schema().fields]
    return DeltaTable(folder, table.version(), names, list(map(real_path, files)), pl.DataFrame(partitions))


def _unsupported_feature(table: Any) -> str | None:
    """Name a feature of a Delta table that its list of live files does not account for, or return None."""
    features = set(table.protocol().reader_features or ())
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        return "column mapping"
    try:
        if "deletionVectors" in features and any(batch.num_rows for batch in table.deletion_vectors()):
            return "deletion vectors"
    except Exception:
        # The library has no one class for a failure to read a vector, which also shows that there is one.
        return "deletion vectors"
    return min(features - _HARMLESS_FEATURES, default=None)
