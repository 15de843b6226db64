"""Compare the time of a registry study with DuckDB's reading of its records, and with R's tmerge and coxph.

    python benchmarks/registry.py [--people 1000000] [--people-in-r 200000]

It needs Linux or macOS, and R with survival, data.table and jsonlite. docs/performance.md describes the method.
"""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
from pathlib import Path
from timeit import timeit

import duckdb
import numpy as np
import polars as pl
from timing import PEER_REPEATS, one_process, simulate, warm, whole_process

import nestedcc as ncc

ROUNDS = 7
RECORDS = ("diagnoses", "dispensings")
NESTED_ONLY = "\n[compare]\ncohort = false\n"


def read_with_duckdb(folder: Path) -> float:
    """Return the seconds that DuckDB takes to read the records: into Arrow or its own tables, whichever is faster."""

    def as_arrow() -> None:
        with duckdb.connect() as connection:
            for name in RECORDS:
                connection.read_parquet(str(folder / f"{name}.parquet")).to_arrow_table()

    def as_tables() -> None:
        with duckdb.connect() as connection:
            for name in RECORDS:
                connection.read_parquet(str(folder / f"{name}.parquet")).create(name)

    return min(timeit(way, number=1) for way in (as_arrow, as_tables))


def variant(study: Path, name: str, ending: str, copies: int = 1) -> Path:
    """Write a copy of the study with `ending` appended, and with each record repeated `copies` times."""
    text = study.read_text("utf-8") + ending
    for table in RECORDS if copies > 1 else ():
        for copy in range(copies):
            (study.parent / f"{name}-{table}-{copy}.parquet").hardlink_to(study.parent / f"{table}.parquet")
        text = text.replace(f"{table}.parquet", f"{name}-{table}-*.parquet")
    (study.parent / f"{name}.toml").write_text(text, "utf-8")
    return study.parent / f"{name}.toml"


def against_duckdb(people: int, folder: Path) -> None:
    """Print the time and memory of the registry study, compared with DuckDB's reading of its records."""
    study = simulate(folder / "registry", people, "--registry")
    records = sum(
        pl.scan_parquet(study.parent / f"{name}.parquet").select(pl.len()).collect().item() for name in RECORDS
    )
    nested, plain_study = variant(study, "nested", NESTED_ONLY), simulate(folder / "plain", people)
    # The runs alternate, because a shared machine's speed drifts and the comparison uses a difference of times.
    rounds = [
        (read_with_duckdb(study.parent), one_process(plain_study)[0], *one_process(nested)) for _ in range(1 + ROUNDS)
    ]
    reading, plain, seconds, base = map(statistics.median, zip(*rounds[1:], strict=True))
    print(f"{people:,} people, {records:,} records, {os.cpu_count()} cores.")
    print(
        f"DuckDB {duckdb.__version__} reads the records in {reading:.2f} s; the benchmark study takes {plain:.2f} s.\n"
    )
    print("| whole process | seconds | MB | comparison |\n| --- | --- | --- | --- |")
    comparison = f"the benchmark study's time, plus {(seconds - plain) / reading:.1f} times DuckDB's reading time"
    print(f"| without the cohort fit | {seconds:.2f} | {base:.0f} | {comparison} |", flush=True)
    seconds, megabytes = whole_process(variant(study, "tenfold", NESTED_ONLY, copies=10), repeats=1)
    comparison = f"{megabytes / base:.1f} times the memory"
    print(f"| the same, with every record ten times | {seconds:.2f} | {megabytes:.0f} | {comparison} |", flush=True)
    seconds, megabytes = whole_process(study, repeats=3)
    print(f"| with the time-dependent cohort fit | {seconds:.2f} | {megabytes:.0f} | |\n", flush=True)


def against_tmerge(people: int, folder: Path) -> None:
    """Print the time of the registry study, compared with the same cohort analysis in R."""
    study = simulate(folder, people, "--registry")
    for name in ("people", *RECORDS):
        frame = pl.read_parquet(folder / f"{name}.parquet")
        frame.with_columns(pl.col(pl.Date).cast(pl.Int32)).write_csv(folder / f"{name}.csv")
    seconds, result = warm(lambda: ncc.run(study))
    script = Path(__file__).with_name("tmerge.R")
    theirs = json.loads(subprocess.check_output(["Rscript", str(script), str(folder), str(PEER_REPEATS)]))
    gap = np.abs(result.estimates.filter(analysis="cohort")["coef"].to_numpy() - theirs["coef"]).max()
    print(
        f"For {people:,} people, the study with both fits takes {seconds:.2f} s, and tmerge and coxph take "
        f"{theirs['seconds']:.1f} s: {theirs['seconds'] / seconds:.0f} times as long. "
        f"The largest difference in a coefficient is {gap:.0e}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--people", type=int, default=1_000_000)
    parser.add_argument("--people-in-r", type=int, default=200_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        against_duckdb(arguments.people, Path(scratch))
        against_tmerge(arguments.people_in_r, Path(scratch, "for-r"))
