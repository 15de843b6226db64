"""The commands that draw a study's sets: run, sample and replicate."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import click

from nestedcc.cli.console import echo, show_progress
from nestedcc.cli.options import MEMORY, PATH, QUIET, SCRATCH, THREADS, Command, WholeNumbers, set_threads
from nestedcc.core.memory import as_bytes


def _study_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the argument and the options that run and sample share."""
    options = [
        click.argument("study", type=PATH),
        click.option("--out", type=PATH, metavar="DIR", help="The run's folder.  [default: runs/<name>]"),
        click.option("--seed", type=int, metavar="N", help="Use this seed instead of the study's seed."),
        THREADS,
        MEMORY,
        SCRATCH,
        click.option("--engine", type=click.Choice(["local", "spark"]), default="local", help="Run here, or on Spark."),
        click.option("--master", metavar="URL", help="The Spark master.  [default: Spark's setting, or local[*]]"),
        click.option("--no-report", is_flag=True, help="Write only the data files, without report.html."),
        click.option(
            "--export",
            type=click.Choice(["csv", "dta", "docx"]),
            multiple=True,
            help="Also write the sets for R, SAS or Stata (csv, dta), or the report for Word with its figures (docx).",
        ),
        click.option("--force", is_flag=True, help="Replace a different draw in the folder."),
        QUIET,
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.command(cls=Command)
@_study_options
def run(**options: Any) -> None:
    """Draw a study's sets and fit its models.

    \b
    Example:
      nestedcc run configs/flchain.toml --out runs/first
    """
    _execute("run", **options)


@click.command(cls=Command)
@_study_options
def sample(**options: Any) -> None:
    """Draw a study's sets and write the laboratory's pull list. No measurements are needed.

    \b
    Example:
      nestedcc sample configs/flchain.toml --seed 7
    """
    _execute("sample", **options)


def _execute(command: Literal["run", "sample"], no_report: bool, force: bool, quiet: bool, **options: Any) -> None:
    """Carry out run or sample, and print the summary. Exit with status 1 if the audit fails."""
    study, folder = _study_and_folder(options)
    with show_progress(quiet):
        from nestedcc.commands.execution import ExecutionOptions
        from nestedcc.commands.run import execute
        from nestedcc.store.outputs import OutputOptions

        outputs = OutputOptions(command, not no_report, options.pop("export"))
        execution = ExecutionOptions(memory=as_bytes(options.pop("memory")), **options)
        result = execute(study, folder, outputs, execution, force)
    echo(f"{result!r}\n\nWritten to {folder}" + f"\nThe report is {folder / 'report.html'}" * (not no_report))
    if "docx" in outputs.exports:
        echo(f"The tables, figures and Methods for Word are in {folder / 'report.docx'}")
    variants = result.manifest.get("sensitivity", {}).values()
    if (result.audit and not result.audit["ok"]) or any(variant["audit_ok"] is False for variant in variants):
        sys.exit(1)


def _study_and_folder(options: dict[str, Any]) -> tuple[Any, Path]:
    """Read the study and choose its folder. The options study, seed and out are removed from `options`."""
    set_threads(options["threads"])
    from nestedcc.study.schema import as_study

    study = as_study(options.pop("study"), options.pop("seed"))
    return study, options.pop("out") or Path("runs", study.name)


@click.command(cls=Command)
@click.argument("study", type=PATH)
@click.option("--draws", type=click.IntRange(2, 1_000_000), default=100, metavar="N", help="The number of draws.")
@click.option("--controls", type=WholeNumbers(), help="Numbers of controls per case.  [default: the study's]")
@click.option("--out", type=PATH, metavar="DIR", help="The output folder. A run in it is kept.  [default: runs/<name>]")
@click.option("--seed", type=int, metavar="N", help="The seed of the first draw, instead of the study's seed.")
@THREADS
@click.option("--force", is_flag=True, help="Rename any other files that have the names of the outputs.")
@QUIET
def replicate(draws: int, controls: list[int] | None, force: bool, quiet: bool, **options: Any) -> None:
    """Draw a study many times, to compare the efficiency of different numbers of controls.

    \b
    Example:
      nestedcc replicate configs/flchain.toml --draws 200 --controls 1,2,5
    """
    study, folder = _study_and_folder(options)
    with show_progress(quiet):
        from nestedcc.commands.replicate_folder import replicate_into
        from nestedcc.report.planning_text import describe_replicates
        from nestedcc.study.schema import with_cohort

        study = with_cohort(study, "nestedcc replicate")
        replicates = replicate_into(folder, study, draws, controls or [], options["threads"], force)
    echo(f"{describe_replicates(replicates.summary, replicates.manifest)}\n\nWritten to {folder}")
    echo(f"The page is {folder / 'replicates.html'}")
