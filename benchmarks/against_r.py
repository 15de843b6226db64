"""Time nestedcc and the equivalent R functions on the benchmark cohort, and print the ratios.

    python benchmarks/against_r.py [--people 1000000] [--skip-ccwc]

It needs Linux or macOS, and R with survival, Epi, data.table and jsonlite. docs/performance.md describes the method.
"""

import argparse
import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from timing import PEER_REPEATS, simulate, warm, whole_process

import nestedcc as ncc

COVARIATES = [f"x{k}" for k in range(1, 11)]
FORMULA = " + ".join(COVARIATES)
FOLLOW_UP: dict[str, Any] = {"entry": "entry", "exit": "exit", "event": "event"}
STRATA = ["sex", "region"]


def peer(name: str, frame: pl.DataFrame, folder: Path, repeats: int = PEER_REPEATS) -> dict[str, Any]:
    """Time one R function on the frame, and return its seconds, coefficients and package versions."""
    file = folder / f"{name}.csv"
    frame.with_columns(pl.col(pl.Date).cast(pl.Int32)).write_csv(file)
    script = Path(__file__).with_name("peers.R")
    return dict(json.loads(subprocess.check_output(["Rscript", str(script), name, str(file), str(repeats)])))


def large_sets() -> pl.DataFrame:
    """Simulate 200 sets, each with 50 cases among 300 members."""
    is_case = np.tile(np.arange(300) < 50, 200)
    values = np.random.default_rng(1).normal(size=(len(is_case), 10)) + np.outer(is_case, np.linspace(-0.3, 0.5, 10))
    frame = pl.DataFrame(values, COVARIATES, orient="row")
    return frame.with_columns(set_id=np.repeat(np.arange(200), 300), is_case=is_case.astype(int))


def report(work: str, seconds: float, name: str, theirs: dict[str, Any], fit: ncc.Fit | None = None) -> None:
    """Print one row of the table, which compares nestedcc's time and coefficients with R's."""
    gap = "" if fit is None else f"{np.abs(fit.coef - theirs['coef']).max():.0e}"
    ratio = theirs["seconds"] / seconds
    print(f"| {work} | {seconds:.3f} | {name} | {theirs['seconds']:.2f} | {ratio:.1f} | {gap} |", flush=True)


def main(people: int, skip_ccwc: bool, folder: Path) -> None:
    study = simulate(folder, people)
    cohort = pl.read_parquet(folder / "people.parquet")
    print(f"{people:,} people, {cohort['event'].sum():,} cases, {os.cpu_count()} cores\n")
    print("| task | seconds | R function | seconds in R | times as fast | largest difference in a coefficient |")
    print("| --- | --- | --- | --- | --- | --- |")

    seconds, sets = warm(lambda: ncc.sample(cohort, id="pid", controls=5, match=STRATA, seed=1, **FOLLOW_UP))
    if not skip_ccwc:
        report("sorting and sampling", seconds, "Epi::ccwc", peer("ccwc", cohort, folder, repeats=1))

    seconds, fit = warm(lambda: ncc.clogit(sets, FORMULA))
    report("conditional fit", seconds, "survival::clogit", peer("clogit", sets, folder), fit)

    large = large_sets()
    seconds, fit = warm(lambda: ncc.clogit(large, FORMULA))
    report("exact fit, large sets", seconds, "Epi::clogistic", peer("clogistic", large, folder), fit)

    seconds, fit = warm(lambda: ncc.cox(cohort, FORMULA, strata=STRATA, **FOLLOW_UP))
    coxph = peer("coxph", cohort, folder)
    report("Cox fit", seconds, "survival::coxph", coxph, fit)

    seconds, megabytes = whole_process(study)
    report("whole process", seconds, "survival::coxph alone", coxph)
    print(f"\nPeak memory of the whole process: {megabytes:.0f} MB. Compared with: {coxph['versions']}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--people", type=int, default=1_000_000)
    parser.add_argument("--skip-ccwc", action="store_true", help="skip Epi::ccwc (five minutes for a million people)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(arguments.people, arguments.skip_ccwc, Path(scratch))
