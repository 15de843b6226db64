"""Run the two-phase study configs/biobank.toml, from the pull list to complete sets.

    python pipelines/biobank_study.py [--out runs/biobank_study]

The cohort's own values take the place of a laboratory's results. Creatinine was never measured for a sixth of this
cohort, and those people play the part of failed assays.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl

import nestedcc as ncc

CONFIGS = Path(__file__).parent.parent / "configs"


def assay(pull_list: pl.DataFrame) -> pl.DataFrame:
    """Return the laboratory results of the people on the pull list."""
    freezer = pl.read_csv(CONFIGS / "data" / "flchain.csv", infer_schema_length=None)
    results = freezer.select(
        person_id="id", kappa_chains="kappa", lambda_chains="lambda", serum_creatinine="creatinine"
    )
    return pull_list.select("person_id").join(results, "person_id", maintain_order="left")


def in_two_phases(folder: Path) -> ncc.Result:
    """Draw the sets, then measure each pull list and run the study, until no more samples are requested."""
    (folder / "data").mkdir(parents=True, exist_ok=True)
    for name in ("biobank.toml", "data/flchain.csv"):
        shutil.copyfile(CONFIGS / name, folder / name)
    study, run = folder / "biobank.toml", folder / "run"
    subprocess.run([sys.executable, "-m", "nestedcc", "sample", study, "--out", run, "--quiet"], check=True)

    requested = [ncc.load(run).pull_lists["pull_list"]]
    while True:
        assay(pl.concat(requested)).write_csv(folder / "data" / "laboratory.csv")
        result = ncc.run(study, out=run)
        if "pull_list_next" not in result.pull_lists:
            return result
        requested.append(result.pull_lists["pull_list_next"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("runs/biobank_study"), help="replaces an earlier output")
    print(in_two_phases(parser.parse_args().out))
