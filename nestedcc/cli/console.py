"""Progress and warnings on standard error: a live line in a terminal, and plain lines in a log."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from time import perf_counter

import click

from nestedcc.core.diagnostics import collect_warnings
from nestedcc.core.progress import watched_by

_SECONDS_BETWEEN_LOG_LINES = 10


class _Log:
    def __init__(self) -> None:
        self._stage, self._last_line = "", 0.0

    def began(self, stage: str) -> None:
        self._stage, self._last_line = stage, perf_counter()

    def advanced(self, detail: str) -> None:
        if perf_counter() - self._last_line >= _SECONDS_BETWEEN_LOG_LINES:
            self._last_line = perf_counter()
            click.echo(f"{'':>9}  {self._stage}: {detail}", err=True)

    def ended(self, stage: str, seconds: float) -> None:
        click.echo(f"{seconds:7.2f} s  {stage}", err=True)


class _Live:
    def __init__(self, stack: ExitStack) -> None:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        text = TextColumn("{task.description}", markup=False)
        display = Progress(
            SpinnerColumn("line"), TimeElapsedColumn(), text, console=Console(stderr=True), transient=True
        )
        self._display = stack.enter_context(display)
        self._task, self._stage = display.add_task("load the libraries", total=None), ""

    def began(self, stage: str) -> None:
        self._stage = stage
        self._display.update(self._task, description=stage)

    def advanced(self, detail: str) -> None:
        self._display.update(self._task, description=f"{self._stage}: {detail}")

    def ended(self, stage: str, seconds: float) -> None:
        """The next stage takes the line."""


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Whatever sys.stderr is now: the live display replaces it, to print above its line.
        print(f"Warning: {record.getMessage()}", file=sys.stderr)


@contextmanager
def reporting(quiet: bool) -> Iterator[None]:
    """Show warnings and, unless `quiet`, progress."""
    logger, handler = logging.getLogger("nestedcc"), _Warnings()
    with ExitStack() as stack:
        # The audit reads some columns a second time, and a warning is worth one showing.
        stack.enter_context(collect_warnings())
        logger.addHandler(handler)
        stack.callback(logger.removeHandler, handler)
        if not quiet:
            stack.enter_context(watched_by(_Live(stack) if sys.stderr.isatty() else _Log()))
        yield
