"""The commands that help to write a study file: init, check and schema."""

import json
import re
import sys
from pathlib import Path
from typing import Any

import click

from nestedcc.cli.console import echo, show_progress
from nestedcc.cli.options import PATH, Command, file_options
from nestedcc.core.errors import InputError, counted
from nestedcc.core.progress import stage


@click.command(cls=Command)
@click.argument("file", type=PATH)
@click.option("--out", type=PATH, metavar="TOML", help="The study file to write.  [default: ./<stem>.toml]")
@file_options
def init(file: Path, table: str | None, out: Path | None, **options: Any) -> None:
    """Write a study file for a cohort, guessing the role of each column.

    FILE may also hold matched sets, or be a folder or a database in the OMOP Common Data Model.

    \b
    Example:
      nestedcc init people.csv
    """
    stem = re.sub(r"(\.\w+)?(\.gz|\.zst)?$", "", file.absolute().name, count=1)
    out = out or Path(f"{re.sub(r'[*?]', '', stem) or 'study'}.toml")
    if out.exists():
        raise InputError(f"{out} exists, and may contain your work. Remove it, or name another file with --out.")
    with show_progress(quiet=not sys.stderr.isatty()), stage("read the cohort"):
        from nestedcc.commands.init.drafts import draft_study

        text = draft_study(file, table, {key: value for key, value in options.items() if value}, out)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}. Name another file with --out.") from None
    marked = [f"  {line}" for line in text.splitlines() if re.search("# (GUESS|FILL IN|UNUSED):", line)]
    name = f'"{out}"' if re.search(r"[^\w./\\:-]", str(out)) else out
    tasks = {"# FILL IN:": "complete the lines marked FILL IN", "# GUESS:": "check the guesses"}
    todo = ", ".join(task for mark, task in tasks.items() if mark in text)
    echo("\n".join([f"Wrote {out}:", *marked]))
    echo(f"{todo[:1].upper()}{todo[1:]}, and then:\n  nestedcc check {name}\n  nestedcc run {name}")


@click.command(cls=Command)
@click.argument("study", type=PATH)
def check(study: Path) -> None:
    """List all of a study's problems, and show its attrition table. No file is written.

    \b
    Example:
      nestedcc check configs/statins_stroke.toml
    """
    with show_progress(quiet=not sys.stderr.isatty()), stage("check the study"):
        from nestedcc.commands.check import check_study_file
        from nestedcc.report.text import describe_attrition

        result = check_study_file(study)
    if result.attrition is not None:
        echo(f"{describe_attrition(result.attrition)}\n")
    if result.problems:
        lines = [f"{study} has {counted(len(result.problems), 'problem')}:"]
        lines += [f"{number:3}. {problem}" for number, problem in enumerate(result.problems, 1)]
        raise InputError("\n".join(lines + ["More may appear once these are fixed."] * (not result.is_complete)))
    echo(f"{study} has no problems.")


@click.command(cls=Command)
def schema() -> None:
    """Print the JSON Schema of the study file, for use in a text editor.

    \b
    Example:
      nestedcc schema > study.schema.json
    """
    from nestedcc.study.json_schema import study_schema

    echo(json.dumps(study_schema(), indent=2))
