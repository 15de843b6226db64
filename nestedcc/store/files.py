"""Write and read the file formats of a run folder."""

import json
from pathlib import Path
from typing import Any

import polars as pl

from nestedcc.core.errors import InputError
from nestedcc.reading.values import escape_formulas, unescape_formulas

# So many columns are the measurements of a scan, which take long to compress and shrink little.
_MANY_COLUMNS = 1_000


def write_csv(frame: pl.DataFrame, file: Path) -> None:
    """Write a CSV file, escaping any text that a spreadsheet would run as a formula."""
    safe = frame.with_columns(map(escape_formulas, frame.select(pl.col(pl.String))))
    # Python writes the file, and not polars, so that a full disk raises an OSError.
    file.write_bytes(safe.write_csv().encode())


def read_csv(file: Path, schema: pl.Schema) -> pl.DataFrame:
    """Read a file that `write_csv` wrote, and undo its escaping."""
    frame = pl.read_csv(file.read_bytes(), schema=schema)
    return frame.with_columns(map(unescape_formulas, frame.select(pl.col(pl.String))))


def save_table(frame: pl.DataFrame, file: Path) -> None:
    """Write a table to a file that the user named. Overwrite only an empty file, or one with the same header."""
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
    file.write_bytes(json.dumps(content, indent=2, ensure_ascii=False).encode(errors="backslashreplace") + b"\n")


def write_parquet(frame: pl.DataFrame, file: Path) -> None:
    """Write a Parquet file, and raise an OSError if that fails."""
    with file.open("wb") as opened:
        try:
            frame.write_parquet(opened, compression="uncompressed" if frame.width > _MANY_COLUMNS else "zstd")
        except pl.exceptions.PolarsError as error:
            raise OSError(str(error).rpartition("IO error: ")[2]) from None


def read_parquet(file: Path) -> pl.DataFrame:
    """Read one Parquet file, without treating its path as a glob pattern or as Hive partitions."""
    return pl.read_parquet(file, glob=False, hive_partitioning=False)
