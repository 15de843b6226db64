"""Time studies of ordinary size that have many terms, files or columns, each against a simpler task.

    python benchmarks/wide_inputs.py [--data DIR] [--rounds 3]

docs/performance.md describes the method.
"""

import argparse
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from timing import COMMAND, in_turns, run_command, simulate

FIRTH = 'penalty = "firth"\ninterval = "profile"\n'
# A task's name and command, and those of the task with which it is compared.
Comparison = dict[str, list[str]]


def study_command(plain: Path, name: str, people: str, terms: list[str], ending: str = "") -> list[str]:
    """Write a variant of the benchmark study with this cohort and these terms, and return the command that runs it."""
    text = re.sub("formula = .*", f'formula = "{" + ".join(terms)}"', plain.read_text("utf-8"))
    (study := plain.with_name(f"{name}.toml")).write_text(text.replace("people.parquet", people) + ending, "utf-8")
    return run_command(study)


def many_terms(plain: Path) -> Iterator[Comparison]:
    """Yield Firth's penalty with profile intervals, and a factor with many levels."""
    random, people = np.random.default_rng(1), pl.read_parquet(plain.with_name("people.parquet"))
    size, is_case = people.height, people["event"].to_numpy() > 0
    more = {f"x{k}": random.normal(size=size) if k % 2 else random.binomial(1, 0.2, size) for k in range(11, 31)}
    area, with_cases = random.integers(300, size=size), random.integers(300, size=size)
    with_cases[is_case] = np.arange(is_case.sum()) % 300
    people.with_columns(**more, area=area, with_cases=with_cases).write_parquet(plain.with_name("terms.parquet"))
    for count in (3, 30):
        terms = [f"x{k}" for k in range(1, count + 1)]
        yield {
            f"Firth's penalty with profile intervals, {count} terms": study_command(
                plain, f"firth{count}", "terms.parquet", terms, FIRTH
            ),
            "neither of those": study_command(plain, f"terms{count}", "terms.parquet", terms),
        }
    yield {
        "a factor of 300 levels, some without cases": study_command(plain, "empty", "terms.parquet", ["factor(area)"]),
        "every level has cases": study_command(plain, "filled", "terms.parquet", ["factor(with_cases)"]),
    }


def many_exposures(plain: Path) -> Comparison:
    """Return models of 100 and of 10 time-dependent exposures, each of which a third of the people ever have."""
    random, people = np.random.default_rng(2), pl.read_parquet(plain.with_name("people.parquet")).head(50_000)
    people.write_parquet(plain.with_name("half.parquet"))
    records = people.select("pid", "entry").sample(40 * people.height, with_replacement=True, seed=2)
    days, codes = random.integers(-365, 3650, records.height), random.integers(100, size=records.height)
    records = records.select("pid", day=pl.col("entry") + pl.duration(days=pl.lit(days)), code=codes)
    records.write_parquet(plain.with_name("records.parquet"))

    def command(count: int) -> list[str]:
        table = '[tables]\nrecords = { path = "records.parquet", date = "day", code = "code" }\n[exposures]\n'
        exposures = "".join(f'e{k} = {{ table = "records", codes = ["{k}"] }}\n' for k in range(count))
        return study_command(
            plain, f"exposures{count}", "half.parquet", [f"e{k}" for k in range(count)], table + exposures
        )

    return {"100 exposures in one model, 50,000 people": command(100), "ten exposures": command(10)}


def many_files(plain: Path) -> Comparison:
    """Return the study of a cohort in 1,000 CSV files, and in one."""
    people, terms = pl.read_parquet(plain.with_name("people.parquet")), [f"x{k}" for k in range(1, 11)]
    people.write_csv(plain.with_name("people.csv"))
    for k, part in enumerate(people.iter_slices(people.height // 1000)):
        part.write_csv(plain.with_name(f"part{k:04}.csv"))
    return {
        "a cohort in 1,000 CSV files": study_command(plain, "files", "part*.csv", terms),
        "one CSV file": study_command(plain, "file", "people.csv", terms),
    }


def many_columns(plain: Path) -> Comparison:
    """Return `init` on a CSV file of 2,000 columns, and polars' reading of it."""
    random, people = np.random.default_rng(3), pl.read_parquet(plain.with_name("people.parquet")).head(50_000)
    more = {f"q{k}": random.integers(1000 if k % 2 else 5, size=people.height) for k in range(people.width, 2000)}
    people.with_columns(**more).write_csv(file := plain.with_name("wide.csv"))
    # init does not overwrite the study file of an earlier round.
    init = [*COMMAND, "init", str(file)]
    return {
        "`init` on 2,000 columns and 50,000 rows": ["sh", "-c", 'rm -f "$0" && "$@" --out "$0"', f"{file}.toml", *init],
        "polars reads the file": [sys.executable, "-c", f"import polars; polars.read_csv({str(file)!r})"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="a folder in which to keep the data")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        study = simulate((arguments.data or Path(scratch)) / "wide", 100_000)
        print("| task | seconds | MB | compared with | seconds | ratio |\n" + "| --- " * 6 + "|")
        for comparison in (*many_terms(study), many_exposures(study), many_files(study), many_columns(study)):
            (name, (seconds, megabytes)), (other, (simpler, _)) = in_turns(comparison, arguments.rounds).items()
            cells = f"{name} | {seconds:.1f} | {megabytes:,.0f} | {other} | {simpler:.1f} | {seconds / simpler:.1f}"
            print(f"| {cells} |", flush=True)
