"""The options that several commands share."""

import os
import re
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nestedcc.cli.console import echo

if TYPE_CHECKING:
    from nestedcc.reading.tables import FileWithOptions


class _Path(click.Path):
    """A path that may start with the home folder, as ~/data. The shells of Windows do not expand that."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        is_in_home = isinstance(value, str) and value.startswith(("~/", "~\\"))
        return super().convert(Path(value).expanduser() if is_in_home else value, param, ctx)


class Command(click.Command):
    """A command that says so if an option is repeated. click keeps only the last value, silently."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        for option, count in Counter(self.make_parser(ctx).parse_args(list(args))[2]).items():
            if count > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
                echo(
                    f"Warning: {option.opts[0]} takes one value, but is given {count} times. Only the last is used.",
                    err=True,
                )
        return super().parse_args(ctx, args)


PATH = _Path(path_type=Path)
QUIET = click.option("--quiet", is_flag=True, help="Show no progress. Results and warnings still appear.")
THREADS = click.option("--threads", type=click.IntRange(1), metavar="N", help="Threads to use.  [default: all cores]")
MEMORY = click.option("--memory", metavar="SIZE", help="A memory limit, such as 8GB. The excess is spilled to disk.")
SCRATCH = click.option("--scratch", type=PATH, metavar="DIR", help="Spill data here.  [default: the temporary folder]")


class WholeNumbers(click.ParamType):  # type: ignore[type-arg]
    """An option type for a comma-separated list of positive integers. It sorts them and drops duplicates."""

    name = "N,N,..."

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[int]:
        if not re.fullmatch(r"\s*[1-9]\d{0,8}(\s*,\s*[1-9]\d{0,8})*\s*", str(value), re.ASCII):
            self.fail(f"{value!r} is not a list of whole numbers from 1 up. Write it like 1,2,5.", param, ctx)
        return sorted({int(number) for number in value.split(",")})


def set_threads(threads: int | None) -> None:
    """Limit the threads of polars. This has an effect only before polars is imported."""
    if threads is not None and "polars" not in sys.modules:
        # polars sets the size of its thread pool only once, when it is imported.
        os.environ["POLARS_MAX_THREADS"] = str(threads)


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that say how to read a file. Each works like the study-file key of the same name."""
    options = [
        click.option("--encoding", metavar="NAME", help="The file's encoding, if not UTF-8, UTF-16 or Windows-1252."),
        click.option("--separator", metavar="SIGN", help="The field separator, if not comma, semicolon, tab or |."),
        click.option("--decimal", metavar="MARK", help="The decimal mark, if a number like 1,234 is ambiguous."),
        click.option("--date-format", metavar="FORMAT", help="The format of dates, if they are ambiguous."),
        click.option("--missing", metavar="WORD", multiple=True, help="A code for a missing value. May be repeated."),
        click.option("--table", metavar="NAME", help="The table to read, if a database or an R file has several."),
        click.option("--sheet", metavar="NAME", help="The sheet to read, if the file is a workbook."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def with_file_options(file: Path, keys: dict[str, Any]) -> "FileWithOptions":
    """Validate the values of `file_options`, and attach them to the file's path."""
    from nestedcc.reading.options import COMMAND_LINE, FileOptions
    from nestedcc.reading.tables import FileWithOptions
    from nestedcc.study.file_keys import FileKeys, with_file_keys

    options = FileOptions(table=keys.pop("table"))
    return FileWithOptions(file, with_file_keys(options, FileKeys.checked(**keys), COMMAND_LINE))
