"""The commands that question sets and stored runs."""

import sys
from pathlib import Path
from typing import Any

import click

from nestedcc.cli.console import reporting
from nestedcc.cli.options import MEMORY, PATH, QUIET, SCRATCH, described, file_options
from nestedcc.core.errors import InputError


@click.command()
@click.argument("target", type=PATH, metavar="DIR|STUDY")
@click.option("--sets", type=PATH, metavar="FILE", help="Sets drawn by any tool, to check against STUDY.")
@click.option("--set", "set_", default="set_id", show_default=True, metavar="COL", help="Their column of sets.")
@click.option("--id", "id_", default="person_id", show_default=True, metavar="COL", help="Their column of ids.")
@click.option("--case", default="is_case", show_default=True, metavar="COL", help="Their column that marks cases.")
@click.option(
    "--full", is_flag=True, help="Count every risk set and work out every value again, however long it takes."
)
@click.option("--out", type=PATH, metavar="JSON", help="Also write the findings here.")
@file_options
@QUIET
def audit(
    target: Path,
    sets: Path | None,
    set_: str,
    id_: str,
    case: str,
    full: bool,
    out: Path | None,
    quiet: bool,
    **keys: Any,
) -> None:
    """Check that sets are a fair sample of their cohort.

    \b
    Examples:
      nestedcc audit runs/flchain
      nestedcc audit study.toml --sets ccwc.csv --set Set --id pid --case Fail
    """
    with reporting(quiet):
        from nestedcc.commands.audit import audit_file, audit_run, check_report_file, save_report
        from nestedcc.report.text import describe_audit

        if out is not None:
            check_report_file(out)
        if sets is not None:
            found = audit_file(target, described(sets, keys), set_, id_, case, full)
        elif given := [name for name, value in keys.items() if value]:
            raise InputError(f"--{given[0]} describes the file of --sets. Name that file, or leave the option out.")
        else:
            found = audit_run(target, full)
    click.echo(describe_audit(found))
    if out is not None:
        save_report(found, out)
    sys.exit(0 if found["ok"] else 1)


@click.command()
@click.argument("folder", type=PATH, metavar="DIR")
@click.option("--set", "set_id", type=int, required=True, metavar="N", help="The set's set_id.")
@click.option("--person", metavar="ID", help="Also say why this person was eligible for it, or was not.")
def explain(folder: Path, set_id: int, person: str | None) -> None:
    """Show how a set came about.

    \b
    Example:
      nestedcc explain runs/flchain --set 12 --person 345
    """
    with reporting(quiet=not sys.stderr.isatty()):
        from nestedcc.commands.audit import explain_set

        text = explain_set(folder, set_id, person)
    click.echo(text)


@click.command()
@click.argument("folder", type=PATH, metavar="DIR")
@MEMORY
@SCRATCH
@QUIET
def verify(folder: Path, memory: str | None, scratch: Path | None, quiet: bool) -> None:
    """Check a run's hashes, and repeat it. Nothing is written.

    \b
    Example:
      nestedcc verify runs/flchain
    """
    with reporting(quiet):
        from nestedcc.commands.execution import ExecutionOptions
        from nestedcc.commands.verify import verify_run
        from nestedcc.core.memory import as_bytes

        is_confirmed, lines = verify_run(folder, ExecutionOptions(memory=as_bytes(memory), scratch=scratch))
    click.echo("\n".join(lines))
    sys.exit(0 if is_confirmed else 1)
