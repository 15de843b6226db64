"""The commands that need no study file: fit, pool and simulate."""

import sys
from pathlib import Path
from typing import Any

import click

from nestedcc.cli.console import echo, show_progress
from nestedcc.cli.options import PATH, QUIET, Command, file_options, with_file_options
from nestedcc.core.progress import stage


@click.command(cls=Command)
@click.argument("file", type=PATH)
@click.option("--case", required=True, metavar="COL", help="The column that is 1 for a case and 0 for a control.")
@click.option(
    "--set",
    "sets",
    required=True,
    multiple=True,
    metavar="COL",
    help="A column that identifies the sets. May be repeated.",
)
@click.option("--formula", required=True, metavar="F", help='The terms of the model, such as "exposed + bmi".')
@click.option("--weights", metavar="COL", help="The column of sampling weights, for counter-matched sets.")
@click.option("--penalty", type=click.Choice(["firth"]), help="Use Firth's penalized likelihood, for sparse data.")
@click.option("--interval", type=click.Choice(["wald", "profile"]), default="wald", help="The kind of interval.")
@click.option("--out", type=PATH, metavar="CSV", help="Also write the table of estimates to this file.")
@file_options
def fit(file: Path, case: str, sets: tuple[str, ...], formula: str, out: Path | None, **options: Any) -> None:
    """Fit a conditional logistic regression to any file of matched sets.

    \b
    Example:
      nestedcc fit pairs.csv --case case --set pair --formula "exposed + bmi"
    """
    from nestedcc.commands.fit import fit_matched
    from nestedcc.store.files import save_table

    with show_progress(quiet=not sys.stderr.isatty()), stage("fit the model"):
        method = {name: options.pop(name) for name in ("weights", "penalty", "interval")}
        fitted = fit_matched(with_file_options(file, options), formula, case, sets, **method)
    if out is not None:
        save_table(fitted.table(), out)
    echo(repr(fitted))


@click.command(cls=Command)
@click.argument("runs", nargs=-1, required=True, type=PATH, metavar="DIR...")
@click.option("--out", type=PATH, metavar="CSV", help="Write the table to this file, and a forest plot beside it.")
@click.option("--model", "models", multiple=True, metavar="NAME", help="Pool only this model. May be repeated.")
@click.option(
    "--term", "terms", multiple=True, metavar="NAME", help="Pool only this term or variable. May be repeated."
)
@click.option("--level", type=click.FloatRange(0, 1, True, True), default=0.95, help="The confidence level.")
@click.option("--same-references", is_flag=True, help="Pool a factor although some runs lack some of its levels.")
def pool(runs: tuple[Path, ...], out: Path | None, level: float, **options: Any) -> None:
    """Combine the estimates of runs on several databases, by fixed-effect and random-effects meta-analysis.

    Each DIR needs only the run's estimates.csv. The file itself may be named instead.

    \b
    Example:
      nestedcc pool denmark finland norway --term statin --out pooled.csv
    """
    from nestedcc.commands.pool import pool_runs, save_pooling
    from nestedcc.report.further_text import describe_pooled

    with show_progress(quiet=not sys.stderr.isatty()):
        pooling = pool_runs(runs, level=level, **options)
    written = "" if out is None else f"\n\nWritten to {out}\nThe forest plot is {save_pooling(pooling, out)}"
    echo(describe_pooled(pooling.table, len(runs), level) + written)


@click.command(cls=Command)
@click.option("--people", type=click.IntRange(1, 2**31 - 1), default=100_000, metavar="N", help="The cohort's size.")
@click.option("--seed", type=click.IntRange(0), default=1, metavar="N", help="The same seed gives the same cohort.")
@click.option("--out", type=PATH, default="simulated", metavar="DIR", help="The folder to write to.")
@click.option("--registry", is_flag=True, help="Write people, diagnoses and dispensings instead of one cohort table.")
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

    with show_progress(quiet), stage("simulate the cohort"):
        study = write_simulation(REGISTRY if registry else COHORT, out, people, seed, force)
    echo(f"Wrote {people:,} people to {out}. The true effects are in the study file:\n  nestedcc run {study}")
