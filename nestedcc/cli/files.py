"""The commands that need no study: fitting a matched file, and simulating a cohort."""

import sys
from pathlib import Path
from typing import Any

import click

from nestedcc.cli.console import reporting
from nestedcc.cli.options import PATH, QUIET, described, file_options
from nestedcc.core.progress import stage


@click.command()
@click.argument("file", type=PATH)
@click.option("--case", required=True, metavar="COL", help="The column that is 1 for a case and 0 for a control.")
@click.option("--set", "set_", required=True, metavar="COL", help="The column that names each row's matched set.")
@click.option("--formula", required=True, metavar="F", help="The terms of the model.")
@click.option("--weights", metavar="COL", help="For counter-matched sets: their column of weights.")
@click.option("--penalty", type=click.Choice(["firth"]), help="For sparse data: Firth's penalty.")
@click.option("--interval", type=click.Choice(["wald", "profile"]), default="wald", show_default=True, help="Its kind.")
@click.option("--out", type=PATH, metavar="CSV", help="Also write the table of estimates here.")
@file_options
def fit(file: Path, case: str, set_: str, formula: str, out: Path | None, **keys: Any) -> None:
    """Fit a conditional logistic model to any matched file.

    \b
    Example:
      nestedcc fit pairs.csv --case case --set pair --formula "exposed + bmi"
    """
    from nestedcc.commands.fit import fit_matched
    from nestedcc.store.files import save_table

    with reporting(quiet=not sys.stderr.isatty()), stage("fit the model"):
        method = {name: keys.pop(name) for name in ("weights", "penalty", "interval")}
        fitted = fit_matched(described(file, keys), formula, case, set_, **method)
    if out is not None:
        save_table(fitted.table(), out)
    click.echo(repr(fitted))


@click.command()
@click.option(
    "--people", type=click.IntRange(1, 2**31 - 1), default=100_000, show_default=True, metavar="N", help="How many."
)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True, metavar="N", help="Fixes the cohort.")
@click.option("--out", type=PATH, default="simulated", show_default=True, metavar="DIR", help="Where to write.")
@click.option("--registry", is_flag=True, help="Write people, diagnoses and dispensings, and not one tidy cohort.")
@click.option("--force", is_flag=True, help="Replace an earlier simulation in the folder.")
@QUIET
def simulate(people: int, seed: int, out: Path, registry: bool, force: bool, quiet: bool) -> None:
    """Write a synthetic cohort or registry with known effects, and its study file.

    \b
    Example:
      nestedcc simulate --people 1000000 --out million
      nestedcc run million/study.toml
      nestedcc simulate --registry --out registry
    """
    from nestedcc.commands.simulate.cohort import COHORT
    from nestedcc.commands.simulate.registry import REGISTRY
    from nestedcc.commands.simulate.writing import write_simulation

    with reporting(quiet), stage("simulate the cohort"):
        study = write_simulation(REGISTRY if registry else COHORT, out, people, seed, force)
    click.echo(f"Wrote {people:,} people to {out}. The true effects are in the study file:\n  nestedcc run {study}")
