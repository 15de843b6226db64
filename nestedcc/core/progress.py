"""Time the stages of a run, and report their progress to the terminal."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import Protocol

from nestedcc.core.context import scoped


class Watcher(Protocol):
    """Something that shows progress, such as a live line in a terminal."""

    def began(self, stage: str) -> None: ...

    def advanced(self, detail: str) -> None: ...

    def ended(self, stage: str, seconds: float) -> None: ...


_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def report_to(watcher: Watcher | None) -> AbstractContextManager[object]:
    """Report progress to this watcher within the block."""
    return scoped(_watcher, watcher)


@contextmanager
def stage(name: str, timings: dict[str, float] | None = None) -> Iterator[None]:
    """Time the block as a stage of the work, and record its seconds in `timings`."""
    watcher, timings = _watcher.get(), {} if timings is None else timings
    if watcher:
        watcher.began(name)
    began = perf_counter()
    yield
    timings[name] = round(perf_counter() - began, 4)
    if watcher:
        watcher.ended(name, timings[name])


def detail(text: str) -> None:
    """Report how far the current stage has come."""
    if watcher := _watcher.get():
        watcher.advanced(text)
