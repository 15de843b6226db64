"""Time a scan of many markers in matched pairs against a loop over R's clogit.

    python benchmarks/scan.py [--data DIR] [--markers 3000] [--pairs 1000] [--rounds 3]

It needs R with survival and data.table. docs/performance.md describes the method.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from timing import COMMAND, measured

STUDY = """[matched]
path = "pairs.csv"
set = "pair"
case = "case"

[models.markers]
formula = "sd(each) + bmi + smoking"
each = "marker_*"
"""


def write_pairs(folder: Path, pairs: int, markers: int) -> Path:
    """Write pairs in which 1% of the markers have an effect and 2% of the values are missing. Return the study file."""
    random, is_case = np.random.default_rng(1), np.tile([1, 0], pairs)
    effects = 0.3 * (np.arange(markers) < markers // 100) * random.choice([-1, 1], markers)
    values = (8 + random.normal(size=(markers, 2 * pairs)) + np.outer(effects, is_case)).round(4)
    values[random.random(values.shape) < 0.02] = np.nan
    columns = {"pair": np.arange(2 * pairs) // 2 + 1, "case": is_case}
    columns["bmi"] = random.normal(26 + 0.5 * is_case, 4).round(1)
    columns["smoking"] = random.choice(["never", "former", "current"], 2 * pairs)
    columns |= {f"marker_{k}": column for k, column in enumerate(values, 1)}
    folder.mkdir(parents=True, exist_ok=True)
    pl.DataFrame(columns, nan_to_null=True).write_csv(folder / "pairs.csv")
    (folder / "study.toml").write_text(STUDY, "utf-8")
    return folder / "study.toml"


def compare(folder: Path, pairs: int, markers: int, rounds: int) -> None:
    """Print the times of both whole processes, and the largest differences between their results."""
    study, by_hand = write_pairs(folder, pairs, markers), folder / "by_hand.csv"
    ours = [*COMMAND, "run", str(study), "--out", str(folder / "run"), "--quiet"]
    # This run compiles the kernels, and is not measured.
    measured(*ours)
    loop = ["Rscript", str(Path(__file__).with_name("scan_by_hand.R")), str(folder / "pairs.csv"), str(by_hand)]
    commands = {"a plain loop in R": [*loop, "plain"], "a tuned loop in R": [*loop, "tuned"], "nestedcc": ours}
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in commands}
    for _ in range(rounds):
        # Replacing a run would add the time to check that its files have not been edited.
        shutil.rmtree(folder / "run")
        for name, command in commands.items():
            times[name].append(measured(*command))
    medians = {name: np.median(measurements, axis=0) for name, measurements in times.items()}
    print("| whole process | seconds | MB | times as long as nestedcc |\n| --- | --- | --- | --- |")
    for name, (seconds, megabytes) in medians.items():
        print(f"| {name} | {seconds:.2f} | {megabytes:,.0f} | {seconds / medians['nestedcc'][0]:.1f} |")
    found, expected = pl.read_csv(folder / "run" / "scan.csv"), pl.read_csv(by_hand)
    for name in ("coef", "se", "q_value"):
        print(f"The largest difference in {name} is {np.abs(found[name] - expected[name]).max():.0e}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder for the data; by default a temporary one")
    parser.add_argument("--markers", type=int, default=3000)
    parser.add_argument("--pairs", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        compare((arguments.data or Path(temporary)) / "scan", arguments.pairs, arguments.markers, arguments.rounds)
