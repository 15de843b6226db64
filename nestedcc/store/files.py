"""Write and read the file formats of a run folder. Text in a CSV file stays text in a spreadsheet."""

import json
from pathlib import Path
from typing import Any

import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.reading.values import guarded, unguarded


def write_csv(frame: pl.DataFrame, file: Path) -> None:
    safe = frame.with_columns(map(guarded, frame.select(pl.col(pl.String))))
    # Through Python's own file, so that a full disk is an OSError.
    file.write_bytes(safe.write_csv().encode())


def read_csv(file: Path, schema: pl.Schema) -> pl.DataFrame:
    frame = pl.read_csv(file.read_bytes(), schema=schema)
    return frame.with_columns(map(unguarded, frame.select(pl.col(pl.String))))


def save_table(frame: pl.DataFrame, file: Path) -> None:
    """Write a table where the user asked. It may replace an earlier table of its kind, and nothing else."""
    try:
        if file.is_file():
            with file.open("rb") as opened:
                header = opened.readline().strip()
            if header not in (b"", ",".join(frame.columns).encode()):
                raise InputError(f"{file} exists, and is not a table of estimates. Choose another name with --out.")
        file.parent.mkdir(parents=True, exist_ok=True)
        write_csv(frame, file)
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}. Choose another name with --out.") from None


def write_json(content: Any, file: Path) -> None:
    file.write_bytes(json.dumps(content, indent=2, ensure_ascii=False).encode() + b"\n")


def write_parquet(frame: pl.DataFrame, file: Path) -> None:
    with file.open("wb") as opened:
        try:
            frame.write_parquet(opened)
        except pl.exceptions.PolarsError as error:
            raise OSError(str(error).rpartition("IO error: ")[2]) from None


def read_parquet(file: Path) -> pl.DataFrame:
    return pl.read_parquet(file, glob=False, hive_partitioning=False)
