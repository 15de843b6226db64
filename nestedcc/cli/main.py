"""The program. Each command imports its libraries itself, so that --help needs none of them."""

import gc
import io
import os
import sys
from typing import Any

import click

from nestedcc.cli import auditing, files, interrupts, planning, running, starting
from nestedcc.core.errors import InputError
from nestedcc.core.version import __version__


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        # A Windows log's code page may lack a letter of the user's own text.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except (KeyboardInterrupt, Exception) as error:
            # A library may turn Ctrl-C into an error of its own. click would exit with 1, which is for a failed audit.
            if isinstance(error, KeyboardInterrupt) or interrupts.heard.is_set():
                interrupts.answered.set()
                click.echo(interrupts.MESSAGE, err=True)
                sys.exit(interrupts.STATUS)
            if isinstance(error, MemoryError):
                raise _BadInput(
                    f"The machine's memory has run out. {error} Use a larger one, fewer controls or a smaller model."
                ) from None
            if isinstance(error, InputError):
                raise _BadInput(str(error)) from None
            raise

    def list_commands(self, ctx: click.Context) -> list[str]:
        """In the order of a study's life."""
        return list(self.commands)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="nestedcc")
def main() -> None:
    """Nested case-control studies on large cohorts.

    Results go to standard output, and progress to standard error. The exit status is 0 when done, 1 when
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
    """The commands as a process of their own."""
    # The libraries load a great many objects that all stay. Searching them for cycles, again and again
    # during the run and once more on the way out, would be a large part of a small study's time.
    gc.set_threshold(500_000)
    # The solver's matrices are small. BLAS threads would only compete with the kernels' own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # By default, polars keeps what it has freed for longer than a study lasts, and NumPy cannot use it. A parent
    # process that has loaded polars hands that default down, so this is added to what is there.
    allocator = (os.environ.get("_RJEM_MALLOC_CONF"), "dirty_decay_ms:100,muzzy_decay_ms:0")
    os.environ["_RJEM_MALLOC_CONF"] = ",".join(filter(None, allocator))
    interrupts.watch()
    try:
        main(prog_name="nestedcc")
    finally:
        gc.freeze()
