"""Print results, and show progress and warnings on standard error, as a live line in a terminal or as a log."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from time import perf_counter

import click

from nestedcc.core.diagnostics import collect_warnings
from nestedcc.core.formatting import one_line, printable
from nestedcc.core.progress import report_to

_SECONDS_BETWEEN_LOG_LINES = 10


def echo(text: str, err: bool = False) -> None:
    """Print text, with any control characters escaped. All output goes through here, since it may quote the data."""
    click.echo(printable(text), err=err)


class _LogProgress:
    """A progress watcher for log files. It prints a line after each stage, and at intervals in a long one."""

    def __init__(self) -> None:
        self._stage, self._last_printed = "", 0.0

    def began(self, stage: str) -> None:
        self._stage, self._last_printed = stage, perf_counter()

    def advanced(self, detail: str) -> None:
        if perf_counter() - self._last_printed >= _SECONDS_BETWEEN_LOG_LINES:
            self._last_printed = perf_counter()
            echo(f"{'':>9}  {self._stage}: {detail}", err=True)

    def ended(self, stage: str, seconds: float) -> None:
        echo(f"{seconds:7.2f} s  {stage}", err=True)


class _LiveProgress:
    """A progress watcher for terminals. It keeps one line up to date with the stage and the elapsed time."""

    def __init__(self, stack: ExitStack) -> None:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = SpinnerColumn("line"), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        display = Progress(*columns, console=Console(stderr=True), transient=True)
        self._display = stack.enter_context(display)
        self._task, self._stage = display.add_task("load the libraries", total=None), ""

    def began(self, stage: str) -> None:
        self._stage = one_line(stage)
        self._display.update(self._task, description=self._stage)

    def advanced(self, detail: str) -> None:
        self._display.update(self._task, description=f"{self._stage}: {one_line(detail)}")

    def ended(self, stage: str, seconds: float) -> None:
        """Do nothing, because the next stage overwrites the line."""


class _WarningHandler(logging.Handler):
    """A logging handler that prints each warning to standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        # Look up sys.stderr on each call, because the live display replaces it in order to print above its own line.
        print(f"Warning: {record.getMessage()}", file=sys.stderr)


@contextmanager
def show_progress(quiet: bool) -> Iterator[None]:
    """Show progress and warnings while the block runs. With `quiet`, show only the warnings."""
    logger, handler = logging.getLogger("nestedcc"), _WarningHandler()
    with ExitStack() as stack:
        # Collecting removes duplicate warnings, which arise because the audit reads some columns a second time.
        stack.enter_context(collect_warnings())
        logger.addHandler(handler)
        stack.callback(logger.removeHandler, handler)
        if not quiet:
            stack.enter_context(report_to(_LiveProgress(stack) if sys.stderr.isatty() else _LogProgress()))
        yield
