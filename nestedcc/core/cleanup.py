"""Cleanup that must happen even if the process has to exit without unwinding its stack."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_pending: list[Callable[[], object]] = []


@contextmanager
def on_exit(cleanup: Callable[[], object]) -> Iterator[None]:
    """Call `cleanup` at the end of the block, or from `run_cleanup` if the process is stopped before that."""
    _pending.append(cleanup)
    try:
        yield
    finally:
        _pending.remove(cleanup)
        cleanup()


def run_cleanup() -> None:
    """Call every pending cleanup function, the latest first."""
    for cleanup in _pending[::-1]:
        with suppress(OSError):
            cleanup()
