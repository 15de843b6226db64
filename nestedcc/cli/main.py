"""The program's entry point. Each command imports its own libraries, so that --help loads none of them."""

import atexit
import gc
import io
import os
import sys
from typing import Any

import click

from nestedcc.cli import auditing, files, interrupts, planning, running, starting
from nestedcc.core.errors import InputError
from nestedcc.core.version import __version__

_HELP_SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 110, "show_default": True}


class _BadInput(click.ClickException):
    """An error that click prints without a traceback, and that gives the exit status 2."""

    exit_code = 2


class _Commands(click.Group):
    """The group of commands. It turns interruptions and expected errors into messages and exit statuses."""

    def invoke(self, ctx: click.Context) -> Any:
        # A Windows log's code page may lack a character that occurs in the user's text.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except (KeyboardInterrupt, Exception) as error:
            # A library may turn Ctrl-C into another exception. click would exit with 1, which means a failed audit.
            if isinstance(error, KeyboardInterrupt) or interrupts.received.is_set():
                interrupts.reported.set()
                click.echo(interrupts.MESSAGE, err=True)
                sys.exit(interrupts.STATUS)
            if isinstance(error, MemoryError):
                hint = "Use a machine with more memory, fewer controls or a smaller model."
                raise _BadInput(f"The machine's memory has run out. {error} {hint}") from None
            if isinstance(error, InputError):
                raise _BadInput(str(error)) from None
            raise

    def list_commands(self, ctx: click.Context) -> list[str]:
        """List the commands in the order in which a study uses them, instead of alphabetically."""
        return list(self.commands)


@click.group(cls=_Commands, context_settings=_HELP_SETTINGS)
@click.version_option(__version__, prog_name="nestedcc")
def main() -> None:
    """Run nested case-control studies on large cohorts.

    Results go to standard output, and progress to standard error. The exit status is 0 on success, 1 when
    an audit or a verification finds an error, and 2 for bad input.

    \b
    Example:
      nestedcc init people.csv
      nestedcc check people.toml
      nestedcc run people.toml
    """


for _command in (
    *(starting.init, starting.check, running.run, running.sample),
    *(auditing.audit, auditing.explain, auditing.verify),
    *(planning.plan, running.replicate, files.fit, files.simulate, starting.schema),
):
    main.add_command(_command)


def program() -> None:
    """Run the command line as a process of its own, with the settings that affect the whole process."""
    # The libraries create many objects that are never freed. Scanning them for reference cycles
    # would take a large part of a small study's time.
    gc.set_threshold(1_000_000)
    # The study file's checks use no plugin, and the search for one reads the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # The solver's matrices are small. BLAS threads would only compete with the threads of the compiled kernels.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # By default, polars holds on to freed memory for longer than a study takes, so NumPy cannot use it. A parent
    # process that has loaded polars passes that default on, so append to any existing setting.
    allocator = (os.environ.get("_RJEM_MALLOC_CONF"), "dirty_decay_ms:100,muzzy_decay_ms:0")
    os.environ["_RJEM_MALLOC_CONF"] = ",".join(filter(None, allocator))
    interrupts.watch_signals()
    status: list[int] = []
    # Registered before the libraries are loaded, so that it runs after their exit handlers.
    atexit.register(_exit_without_teardown, status)
    try:
        main(prog_name="nestedcc")
    except SystemExit as stop:
        status += [stop.code] if isinstance(stop.code, int) else []
        raise


def _exit_without_teardown(status: list[int]) -> None:
    """End the process with this exit status, if there is one, and skip the slow freeing of every module and array."""
    for code in status:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        os._exit(code)
