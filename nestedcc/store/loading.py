"""Opening a run's folder again."""

import json
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from nestedcc.cohort.attrition import ATTRITION_SCHEMA
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.store.csv_files import read_csv
from nestedcc.store.manifest import (
    ABSOLUTE_RISK,
    ATTRITION,
    AUDIT,
    ESTIMATES,
    FIRST_LISTS,
    NEXT_LIST,
    SETS,
    TABLES,
    changed_outputs,
    read_manifest,
)
from nestedcc.store.result import ESTIMATES_SCHEMA, TABLES_SCHEMA, Result, risk_schema
from nestedcc.store.updates import is_updating, settle

Content = TypeVar("Content")


def load(folder: str | PathLike[str]) -> Result:
    """Open a run's folder, written by this release or by any earlier one."""
    place = Path(folder)

    def read(manifest: dict[str, Any]) -> tuple[Result, list[str]]:
        sets, outputs, changed = _read_sets(place), manifest["outputs"], changed_outputs(place, manifest)
        # A list that has been sent off, or written in, is no damage to the run.
        lists = [name for name in (*FIRST_LISTS, NEXT_LIST) if name in outputs and name not in changed]
        schema = pl.Schema({"order": pl.Int64(), "batch": pl.Int64(), "person_id": sets["person_id"].dtype})
        return Result(
            sets=sets,
            estimates=read_csv(place / ESTIMATES, ESTIMATES_SCHEMA)
            if ESTIMATES in outputs
            else ESTIMATES_SCHEMA.to_frame(),
            attrition=read_csv(place / ATTRITION, ATTRITION_SCHEMA),
            manifest=manifest,
            pull_lists={Path(name).stem: read_csv(place / name, schema) for name in lists if (place / name).exists()},
            audit=json.loads((place / AUDIT).read_bytes()) if AUDIT in outputs and AUDIT not in changed else None,
            folder=place,
            tables=read_csv(place / TABLES, TABLES_SCHEMA) if TABLES in outputs else None,
            absolute_risk=read_csv(place / ABSOLUTE_RISK, risk_schema(sets.schema.get("set_time", pl.Float64())))
            if ABSOLUTE_RISK in outputs
            else None,
        ), changed

    result, changed = read_whole(place, read)
    for name in changed:
        warn(f"{place / name} is not as the run wrote it. Run the study again to restore it.")
    return result


def load_sets(folder: Path) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The sets and the manifest alone."""
    return read_whole(folder, lambda manifest: (_read_sets(folder), manifest))


def read_whole(folder: Path, read: Callable[[dict[str, Any]], Content]) -> Content:
    """What `read` makes of the manifest and the files, all from one run even if another replaces them meanwhile."""
    while True:
        settle(folder)
        manifest = read_manifest(folder)
        try:
            content = read(manifest)
        except (OSError, pl.exceptions.PolarsError) as error:
            if _is_still(folder, manifest):
                raise InputError(
                    f"The run in {folder} is damaged: {str(error).splitlines()[0]}. Restore it, or run its study again."
                ) from None
        else:
            if _is_still(folder, manifest):
                return content


def _is_still(folder: Path, manifest: dict[str, Any]) -> bool:
    return not is_updating(folder) and read_manifest(folder) == manifest


def _read_sets(folder: Path) -> pl.DataFrame:
    return pl.read_parquet(folder / SETS, glob=False, hive_partitioning=False)
