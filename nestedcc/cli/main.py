"""The program's entry point. Each command imports its own libraries, so that --help loads none of them."""

import atexit
import gc
import io
import os
import sys
import traceback
from typing import Any

import click

from nestedcc.cli import auditing, files, interrupts, planning, running, starting
from nestedcc.core.errors import InputError, first_line
from nestedcc.core.formatting import printable
from nestedcc.core.memory import configure_allocators
from nestedcc.core.version import __version__

_HELP_SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 110, "show_default": True}


_CLOSED_PIPE = 141


class _BadInput(click.ClickException):
    """An error that click prints without a traceback, and that gives the exit status 2."""

    exit_code = 2

    def format_message(self) -> str:
        return printable(self.message)


class _InternalError(_BadInput):
    """A bug in nestedcc. It has its own exit status, so that a script cannot take it for a failed audit."""

    exit_code = 3


class _Commands(click.Group):
    """The group of commands. It turns interruptions and errors into messages and exit statuses."""

    def main(self, *args: Any, **options: Any) -> Any:
        # On Windows, click would expand * and ~ in every argument, even in a quoted glob, formula or separator.
        return super().main(*args, **{"windows_expand_args": False, **options})

    def invoke(self, ctx: click.Context) -> Any:
        # A Windows log's code page may lack a character that occurs in the user's text.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except (SystemExit, click.ClickException, click.exceptions.Exit):
            raise
        except BaseException as error:
            # A library may turn Ctrl-C into another exception. click would exit with 1, which means a failed audit.
            if isinstance(error, KeyboardInterrupt) or interrupts.received.is_set():
                interrupts.reported.set()
                click.echo(interrupts.MESSAGE, err=True)
                sys.exit(interrupts.STATUS)
            if isinstance(error, BrokenPipeError):
                # The reader, such as head, has seen enough. Python must not try to flush the rest.
                sys.stdout = io.StringIO()
                sys.exit(_CLOSED_PIPE)
            raise _as_failure(error) from None

    def list_commands(self, ctx: click.Context) -> list[str]:
        """List the commands in the order in which a study uses them, instead of alphabetically."""
        return list(self.commands)


def _as_failure(error: BaseException) -> _BadInput:
    """Choose the message and the exit status for an error."""
    if isinstance(error, InputError):
        return _BadInput(str(error))
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryException":
        hint = "Ask for more memory, set --memory to what the job has, or use fewer controls or a smaller model."
        return _BadInput(f"The memory has run out: {first_line(error)}. {hint}")
    if isinstance(error, OSError) and error.strerror:
        subject = f"{error.filename} cannot be used" if error.filename else "A file or folder cannot be used"
        return _BadInput(f"{subject}: {error.strerror}. Check the path, its permissions and the free space.")
    if os.environ.get("NESTEDCC_TRACEBACK"):
        click.echo(printable("".join(traceback.format_exception(error))), err=True)
    return _InternalError(
        f"nestedcc has had an internal error ({type(error).__name__}: {first_line(error)}). This is a bug. "
        "To get the details for a bug report, set the environment variable NESTEDCC_TRACEBACK to 1, and run it again."
    )


@click.group(cls=_Commands, context_settings=_HELP_SETTINGS)
@click.version_option(__version__, prog_name="nestedcc")
def main() -> None:
    """Run nested case-control studies on large cohorts.

    Results go to standard output, and progress to standard error. The exit status is 0 on success, 1 when
    an audit or a verification finds an error, 2 for bad input, and 3 for an internal error.

    \b
    Example:
      nestedcc init people.csv
      nestedcc check people.toml
      nestedcc run people.toml
    """


for _command in (
    *(starting.init, starting.check, running.run, running.sample),
    *(auditing.audit, auditing.explain, auditing.verify),
    *(planning.plan, running.replicate, files.fit, files.pool, files.simulate, starting.schema),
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
    configure_allocators()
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
