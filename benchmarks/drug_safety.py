"""Time a typical drug-safety study against a hand-written script, and at several sizes.

    python benchmarks/drug_safety.py [--data DIR] [--rounds 3] [PART ...]

The parts are baseline, growth, models, duration, sensitivity and paper. baseline and paper need R with survival and
data.table. growth needs 12 GB of memory. docs/performance.md describes the method.
"""

import argparse
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from drug_safety_data import study_text
from timing import in_turns, manifest_of, measured, run_command

HERE = Path(__file__).parent
MORE_MODELS = 10
# Each of these changes the study drug or a covariate in at least two of the three models.
VARIANTS = [
    *(f'exposures.use.lag = "{lag}"\nexposures.supplied.lag = "{lag}"' for lag in ("1m", "3m", "1y", "2y")),
    *(f'exposures.use.window = "{window}"\nexposures.supplied.window = "{window}"' for window in ("2y", "5y")),
    'exposures.takes_N05.window = "6m"',
    'exposures.had_E00.window = "5y"',
]


def studies(data: Path, people: int) -> tuple[Path, Path]:
    """Write the data unless they exist, and return the study files without and with the full-cohort fits."""
    folder = data / f"drug_safety{people}"
    if not (folder / "study.toml").exists():
        measured(sys.executable, str(HERE / "drug_safety_data.py"), str(people), str(folder))
    (folder / "nested.toml").write_text(f"{study_text()}[compare]\ncohort = false\n", "utf-8")
    return folder / "nested.toml", folder / "study.toml"


def baseline(data: Path, rounds: int) -> None:
    """Print the time and memory for a million people, compared with the hand-written script."""
    nested, whole = studies(data, 1_000_000)
    commands = {
        "DuckDB and R, by hand": [sys.executable, str(HERE / "drug_safety_by_hand.py"), str(whole.parent)],
        "nestedcc, nested fits only": run_command(nested),
        "nestedcc, with the three full-cohort fits": run_command(whole),
    }
    results = in_turns(commands, rounds)
    by_hand = results["DuckDB and R, by hand"][0]
    print("\n| a million people | seconds | MB | times as fast |\n| --- | --- | --- | --- |")
    for name, (seconds, megabytes) in results.items():
        print(f"| {name} | {seconds:.1f} | {megabytes:,.0f} | {by_hand / seconds:.1f} |", flush=True)


def growth(data: Path, rounds: int) -> None:
    """Print how many times as long the study, and its stages that calipers affect, take for ten times the people."""
    print("\n| people | study | seconds | MB | growth | of the draw | of the cohort fits |\n" + "| --- " * 7 + "|")
    for people in (100_000, 500_000):
        for name, small, large in zip(
            ("nested", "whole"), studies(data, people), studies(data, 10 * people), strict=True
        ):
            before, after = in_turns({"small": run_command(small), "large": run_command(large)}, rounds).values()
            stages = [
                f"{stage_seconds(large, words) / seconds:.1f}" if (seconds := stage_seconds(small, words)) else ""
                for words in ("draw the sets", "to the cohort")
            ]
            cells = [f"{people:,} to {10 * people:,}", name, f"{before[0]:.1f} to {after[0]:.1f}", f"{after[1]:,.0f}"]
            print(f"| {' | '.join([*cells, f'{after[0] / before[0]:.1f}', *stages])} |", flush=True)


def models(data: Path, rounds: int) -> None:
    """Print the time that further models on the same variables add, and how much of it goes to their fits."""
    whole = studies(data, 1_000_000)[1]
    (more := whole.with_name("more.toml")).write_text(study_text(MORE_MODELS), "utf-8")
    before, after = in_turns({"three": run_command(whole), "more": run_command(more)}, rounds).values()
    print(
        f"\n{MORE_MODELS} more models take the study from {before[0]:.1f} to {after[0]:.1f} s. Their fits take "
        f"{stage_seconds(more, 'fit interaction') / stage_seconds(more, ' interaction'):.0%} of their time."
    )


def duration(data: Path, rounds: int) -> None:
    """Print the cost of using bands of duration in place of the dose, and of adding bands of age to each model."""
    print("\n| study | seconds | with duration and age | ratio |\n| --- | --- | --- | --- |")
    for name, study in zip(("nested", "whole"), studies(data, 1_000_000), strict=True):
        text = study.read_text("utf-8").replace('"sum"\nvalue =', '"duration"\ndays =')
        text = text.replace('formula = "', 'formula = "cut(index_age, 50, 60, 70, 80) + ')
        text = text.replace("time_scale", 'birth = "born"\ntime_scale')
        (changed := study.with_name("duration.toml")).write_text(text, "utf-8")
        before, after = in_turns({"before": run_command(study), "after": run_command(changed)}, rounds).values()
        print(f"| {name} | {before[0]:.1f} | {after[0]:.1f} | {after[0] / before[0]:.2f} |", flush=True)


def sensitivity(data: Path, rounds: int) -> None:
    """Print the cost of eight variants of lags and windows, without the full-cohort fits and with all the reports."""
    nested = studies(data, 1_000_000)[0]
    text = nested.read_text("utf-8")
    text += "".join(f"[sensitivity.variant_{k}]\n{keys}\n" for k, keys in enumerate(VARIANTS, 1))
    (with_variants := nested.with_name("sensitivity.toml")).write_text(text, "utf-8")
    print("\n| outputs | one run | with eight variants | ratio | MB | with them |\n" + "| --- " * 6 + "|")
    for name, left_out in (("without reports", None), ("with reports", "--no-report")):
        commands = {
            str(one): [word for word in run_command(one) if word != left_out] for one in (nested, with_variants)
        }
        (seconds, memory), (more_seconds, more_memory) = in_turns(commands, rounds).values()
        times = f"{seconds:.1f} | {more_seconds:.1f} | {more_seconds / seconds:.2f}"
        print(f"| {name} | {times} | {memory:,.0f} | {more_memory:,.0f} |", flush=True)


def paper(data: Path, rounds: int) -> None:
    """Print the cost of Table 2, subgroups, tests and Word. On existing sets, compare them with a script in R."""
    nested, keys = studies(data, 1_000_000)[0], 'exposure = "use"\nsubgroups = ["sex", "smoking"]\n'
    text = nested.read_text("utf-8").replace("[models.adjusted]\n", f"[models.adjusted]\n{keys}")
    (with_tables := nested.with_name("paper.toml")).write_text(text, "utf-8")
    measured(*run_command(nested, "--export", "csv"))
    sets = shutil.copy(nested.with_suffix("") / "sets.csv", nested.parent)
    formula = tomllib.loads(text)["models"]["adjusted"]["formula"]
    text = '[matched]\npath = "sets.csv"\nset = "set_id"\ncase = "is_case"\n'
    text += f'[models.m]\nformula = "{formula}"\n{keys}'
    (matched := nested.with_name("matched.toml")).write_text(text, "utf-8")
    pairs = {
        "the nested study": (run_command(with_tables, "--export", "docx"), run_command(nested)),
        "its sets": (run_command(matched, "--export", "docx"), ["Rscript", str(HERE / "table2_by_hand.R"), str(sets)]),
    }
    print("\n| from | seconds with tables and Word | without them, or in R | ratio |\n| --- | --- | --- | --- |")
    for name, (ours, other) in pairs.items():
        (seconds, _), (others, _) = in_turns({"ours": ours, "other": other}, rounds).values()
        print(f"| {name} | {seconds:.1f} | {others:.1f} | {seconds / others:.2f} |", flush=True)


def stage_seconds(study: Path, words: str) -> float:
    """Add up the seconds of the stages whose names have these words, in the study's latest run."""
    return float(sum(seconds for name, seconds in manifest_of(study)["timings"].items() if words in name))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (baseline, growth, models, duration, sensitivity, paper)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(parts))
    parser.add_argument("--data", type=Path, help="a folder in which to keep the data for later runs")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        # This run compiles the kernels, and is not measured.
        measured(*run_command(studies(arguments.data or Path(scratch), 100_000)[1]))
        for name in arguments.parts:
            parts[name](arguments.data or Path(scratch), arguments.rounds)
