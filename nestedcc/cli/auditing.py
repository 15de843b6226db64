"""The commands that inspect existing sets and stored runs: audit, explain and verify."""

import sys
from pathlib import Path
from typing import Any

import click

from nestedcc.cli.console import echo, show_progress
from nestedcc.cli.options import MEMORY, PATH, QUIET, SCRATCH, Command, file_options, with_file_options
from nestedcc.core.errors import InputError


@click.command(cls=Command)
@click.argument("target", type=PATH, metavar="DIR|STUDY")
@click.option("--sets", type=PATH, metavar="FILE", help="A file of sets drawn by any tool, to check against STUDY.")
@click.option(
    "--set",
    "set_columns",
    default=["set_id"],
    multiple=True,
    metavar="COL",
    help="A column of set ids in that file. May be repeated.",
)
@click.option("--id", "id_column", default="person_id", metavar="COL", help="The column of person ids in that file.")
@click.option("--case", "case_column", default="is_case", metavar="COL", help="The column that marks its cases.")
@click.option("--full", is_flag=True, help="Count every risk set and recompute every value, however long it takes.")
@click.option("--out", type=PATH, metavar="JSON", help="Also write the findings to this file.")
@file_options
@QUIET
def audit(target: Path, sets: Path | None, full: bool, out: Path | None, quiet: bool, **options: Any) -> None:
    """Check that sets are a fair sample of their cohort.

    \b
    Examples:
      nestedcc audit runs/flchain
      nestedcc audit study.toml --sets ccwc.csv --set Set --id pid --case Fail
    """
    columns = {name: options.pop(name) for name in ("set_columns", "id_column", "case_column")}
    with show_progress(quiet):
        from nestedcc.commands.audit import audit_file, audit_run, check_report_file, save_report
        from nestedcc.report.text import describe_audit

        if out is not None:
            check_report_file(out)
        if sets is not None:
            report = audit_file(target, with_file_options(sets, options), full=full, **columns)
        elif unused := [name for name, value in options.items() if value]:
            option = unused[0].replace("_", "-")
            raise InputError(f"--{option} describes the file of --sets. Name that file, or leave the option out.")
        else:
            report = audit_run(target, full)
    echo(describe_audit(report))
    if out is not None:
        save_report(report, out)
    sys.exit(0 if report["ok"] else 1)


@click.command(cls=Command)
@click.argument("folder", type=PATH, metavar="DIR")
@click.option("--set", "set_id", type=int, required=True, metavar="N", help="The set_id of the set to explain.")
@click.option("--person", metavar="ID", help="Also explain why this person was or was not eligible for the set.")
def explain(folder: Path, set_id: int, person: str | None) -> None:
    """Show how one set was drawn.

    \b
    Example:
      nestedcc explain runs/flchain --set 12 --person 345
    """
    with show_progress(quiet=not sys.stderr.isatty()):
        from nestedcc.commands.audit import explain_set

        text = explain_set(folder, set_id, person)
    echo(text)


@click.command(cls=Command)
@click.argument("folder", type=PATH, metavar="DIR")
@MEMORY
@SCRATCH
@QUIET
def verify(folder: Path, memory: str | None, scratch: Path | None, quiet: bool) -> None:
    """Check a stored run's hashes, and reproduce its results. No file is written.

    \b
    Example:
      nestedcc verify runs/flchain
    """
    with show_progress(quiet):
        from nestedcc.commands.execution import ExecutionOptions
        from nestedcc.commands.verify import verify_run
        from nestedcc.core.memory import as_bytes

        is_confirmed, lines = verify_run(folder, ExecutionOptions(memory=as_bytes(memory), scratch=scratch))
    echo("\n".join(lines))
    sys.exit(0 if is_confirmed else 1)
