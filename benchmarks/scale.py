"""Time the whole process: its start-up, other kinds of matching, more threads, and larger cohorts.

    python benchmarks/scale.py [--largest 50000000] [--data DIR] [PART ...]

The parts are start, variants, threads and growth. docs/scale.md describes the method.
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

from timing import COMMAND, in_turns, manifest_of, measured, one_process, run_command, simulate
from variants import write_variants

import nestedcc as ncc

SIZES = (100_000, 1_000_000, 10_000_000, 50_000_000)
# For each row of the table, how the names of its stages begin or end in the manifest.
STAGES = {
    "reading, and sorting by id": ("read the cohort",),
    "the rules of time": ("apply the rules",),
    "the draw, with the audit running in parallel": ("draw the sets",),
    "the members' values and the nested fit": ("look up", "build the model matrix", "to the sets"),
    "waiting for the audit": ("finish the audit",),
    "the cohort fit": ("to the cohort",),
    "the classical tables": ("tabulate",),
}
SAMPLING_AND_FITTING = """
import sys, polars as pl, nestedcc as ncc
from nestedcc.core.threads import limit_threads
from timing import warm
people, formula = pl.read_parquet(sys.argv[1]), " + ".join(f"x{k}" for k in range(1, 11))
keys, strata = {"entry": "entry", "exit": "exit", "event": "event"}, ["sex", "region"]
with limit_threads(int(sys.argv[2])):
    seconds, sets = warm(lambda: ncc.sample(people, id="pid", controls=5, match=strata, seed=1, **keys))
    print(seconds, warm(lambda: (ncc.clogit(sets, formula), ncc.cox(people, formula, strata=strata, **keys)))[0])
"""


def start(data: Path) -> None:
    """Print the start-up times of a small study, compared with importing its libraries."""
    study = simulate(data / "10000", 10_000)
    bare = [sys.executable, "-c", "import polars, duckdb, numba"]
    later = in_turns({"bare": bare, "run": run_command(study), "help": [*COMMAND, "--help"]}, 9)
    firsts = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
            firsts.append(one_process(study)[0])
    rows = {
        "the bare import": later["bare"][0],
        "the first run": statistics.median(firsts),
        "later runs": later["run"][0],
        "`--help`": later["help"][0],
    }
    print("\n| 10,000 people | seconds | ratio to the import |\n| --- | --- | --- |")
    for name, seconds in rows.items():
        print(f"| {name} | {seconds:.2f} | {seconds / later['bare'][0]:.1f} |", flush=True)


def variants(data: Path) -> None:
    """Print the time and memory of the benchmark study with other matching, and with text ids."""
    columns = []
    for people, rounds in ((1_000_000, 7), (10_000_000, 3)):
        study = simulate(data / str(people), people)
        studies = {"plain": study, **write_variants(study)}
        read = [sys.executable, "-c", f"import polars; polars.read_parquet({str(study.with_name('people.parquet'))!r})"]
        columns.append(in_turns({"polars": read} | {name: run_command(own) for name, own in studies.items()}, rounds))
    print("\n| study | a million people: seconds | MB | ratio | ten million: seconds | MB | ratio |")
    print("| --- " * 7 + "|")
    for name in columns[0]:
        peer = "polars" if name in ("polars", "plain") else "plain"
        cells = (f"{own[name][0]:.2f} | {own[name][1]:,.0f} | {own[name][0] / own[peer][0]:.2f}" for own in columns)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def threads(data: Path) -> None:
    """Print how much faster sampling and fitting are with two threads than with one."""

    def seconds(file: Path, count: int) -> list[float]:
        command, variables = [sys.executable, "-c", SAMPLING_AND_FITTING, str(file), str(count)], os.environ.copy()
        variables |= {"POLARS_MAX_THREADS": str(count), "OPENBLAS_NUM_THREADS": "1"}
        return list(map(float, subprocess.check_output(command, env=variables, cwd=Path(__file__).parent).split()))

    print("\n| speed-up with two threads instead of one | sampling | fitting | both |\n| --- | --- | --- | --- |")
    for people, rounds in ((1_000_000, 5), (10_000_000, 1)):
        file = simulate(data / str(people), people).with_name("people.parquet")
        pairs = [(seconds(file, 1), seconds(file, 2)) for _ in range(rounds)]
        ratios = [(one[0] / two[0], one[1] / two[1], sum(one) / sum(two)) for one, two in pairs]
        medians = (f"{statistics.median(own):.2f}" for own in zip(*ratios, strict=True))
        print(f"| {people:,} people | {' | '.join(medians)} |", flush=True)


def growth(data: Path, largest: int) -> None:
    """Print the time, the memory and each stage's share of the time, for cohorts of up to `largest` people."""
    sizes, columns = [size for size in SIZES if size <= largest], []
    for people in sizes:
        study, runs = simulate(data / str(people), people), []
        for _ in range(3):
            runs.append((*one_process(study), manifest_of(study)["timings"]))
        seconds, megabytes, timings = sorted(runs, key=lambda run: run[0])[1]
        shares = {
            name: sum(own for stage, own in timings.items() if stage.startswith(ends) or stage.endswith(ends)) / seconds
            for name, ends in STAGES.items()
        }
        shares["start-up, imports and writing"] = 1 - sum(shares.values())
        columns.append(
            {"seconds": f"{seconds:.1f}", "MB": f"{megabytes:,.0f}"} | {key: f"{shares[key]:.0%}" for key in shares}
        )
    print(f"\n| people | {' | '.join(f'{people:,}' for people in sizes)} |\n{'| --- ' * (1 + len(sizes))}|")
    for name in columns[0]:
        print(f"| {name} | {' | '.join(own[name] for own in columns)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["start", "variants", "threads", "growth"])
    parser.add_argument("--largest", type=int, default=SIZES[-1], help="the most people; fifty million need 12 GB")
    parser.add_argument("--data", type=Path, help="keep the simulated cohorts in this folder, to use them again")
    arguments = parser.parse_args()
    # Compile to bytecode first, as pip does when it installs a package.
    compileall.compile_dir(Path(ncc.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.data or Path(scratch)).absolute()
        measured(*run_command(simulate(folder / "10000", 10_000)))
        for part in arguments.parts:
            if part == "growth":
                growth(folder, arguments.largest)
            else:
                {"start": start, "variants": variants, "threads": threads}[part](folder)
