"""Simulate a registry of any size, run configs/statins_stroke.toml on it, and print the results and true effects.

    python pipelines/registry_study.py [--people 200000] [--out runs/registry_study]

The output folder is a complete project: the data, the study file and its code list, and the run.
"""

import argparse
import shutil
import subprocess
import sys
from itertools import takewhile
from pathlib import Path

import nestedcc as ncc

CONFIGS = Path(__file__).parent.parent / "configs"


def simulate_and_study(folder: Path, people: int, seed: int = 1) -> tuple[ncc.Result, str]:
    """Simulate the registry and run the study. Return the results, and the text that lists the true effects."""
    registry = folder / "data" / "registry"
    options = ["--registry", "--people", str(people), "--seed", str(seed), "--out", str(registry), "--force"]
    subprocess.run([sys.executable, "-m", "nestedcc", "simulate", *options], check=True, stdout=subprocess.DEVNULL)
    for name in ("statins_stroke.toml", "data/stroke_codes.csv"):
        shutil.copyfile(CONFIGS / name, folder / name)
    heading = takewhile(lambda line: line.startswith("#"), (registry / "study.toml").read_text("utf-8").splitlines())
    return ncc.run(folder / "statins_stroke.toml", out=folder / "run", force=True), "\n".join(heading)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--people", type=int, default=200_000)
    parser.add_argument("--out", type=Path, default=Path("runs/registry_study"), help="replaces an earlier output")
    arguments = parser.parse_args()
    print(*simulate_and_study(arguments.out, arguments.people), sep="\n\n")
