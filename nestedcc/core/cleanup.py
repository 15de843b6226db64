"""What to tidy if the process has to end without unwinding."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_duties: list[Callable[[], object]] = []


@contextmanager
def on_exit(duty: Callable[[], object]) -> Iterator[None]:
    """The duty is done on leaving the block, or by `run_cleanup`."""
    _duties.append(duty)
    try:
        yield
    finally:
        _duties.remove(duty)
        duty()


def run_cleanup() -> None:
    for duty in _duties[::-1]:
        with suppress(OSError):
            duty()
