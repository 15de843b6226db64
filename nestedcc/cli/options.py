"""Options that several commands share."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from nestedcc.reading.tables import FileWithOptions

PATH = click.Path(path_type=Path)
QUIET = click.option("--quiet", is_flag=True, help="Show no progress. Results and warnings still appear.")
THREADS = click.option("--threads", type=click.IntRange(1), metavar="N", help="Threads to use.  [default: all cores]")
MEMORY = click.option(
    "--memory", metavar="SIZE", help="Stay within this much memory, such as 8GB, by spilling to disk."
)
SCRATCH = click.option("--scratch", type=PATH, metavar="DIR", help="Where to spill.  [default: the temporary folder]")


class WholeNumbers(click.ParamType):  # type: ignore[type-arg]
    name = "N,N,..."

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[int]:
        if not re.fullmatch(r"\s*[1-9]\d{0,8}(\s*,\s*[1-9]\d{0,8})*\s*", str(value), re.ASCII):
            self.fail(f"{value!r} is not a list of whole numbers from 1 up. Write it like 1,2,5.", param, ctx)
        return sorted({int(number) for number in value.split(",")})


def set_threads(threads: int | None) -> None:
    if threads is not None and "polars" not in sys.modules:
        # polars sizes its pool once, as it loads.
        os.environ["POLARS_MAX_THREADS"] = str(threads)


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    """The study file's keys of these names, for a file that no study describes."""
    options = [
        click.option("--encoding", metavar="NAME", help="The file's code page, if not UTF-8, UTF-16 or Windows-1252."),
        click.option("--separator", metavar="SIGN", help="Its separator, if not comma, semicolon, tab or |."),
        click.option("--decimal", metavar="MARK", help="Its decimal mark, where 1,234 could be read either way."),
        click.option("--missing", metavar="WORD", multiple=True, help="A value that means empty. May be repeated."),
        click.option("--sheet", metavar="NAME", help="Its sheet, if it is a workbook."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def described(file: Path, keys: dict[str, Any]) -> "FileWithOptions":
    from nestedcc.reading.options import COMMAND_LINE, FileOptions
    from nestedcc.reading.tables import FileWithOptions
    from nestedcc.study.file_keys import FileKeys, with_file_keys

    return FileWithOptions(file, with_file_keys(FileOptions(), FileKeys.checked(**keys), COMMAND_LINE))
