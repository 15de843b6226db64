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
_step: ContextVar[str] = ContextVar("step", default="")


def report_to(watcher: Watcher | None) -> AbstractContextManager[object]:
    """Report progress to this watcher within the block."""
    return scoped(_watcher, watcher)


@contextmanager
def stage(name: str, timings: dict[str, float] | None = None) -> Iterator[None]:
    """Time the block as a stage of the work, and record its seconds in `timings`."""
    watcher, timings = _watcher.get(), {} if timings is None else timings
    if watcher:
        _step.set("")
        watcher.began(name)
    began = perf_counter()
    yield
    timings[name] = round(perf_counter() - began, 4)
    if watcher:
        watcher.ended(name, timings[name])


def detail(text: str) -> None:
    """Report the step that the current stage has come to."""
    if watcher := _watcher.get():
        _step.set(text)
        watcher.advanced(text)


def share_done(done: int, total: int) -> None:
    """Report how much of the current step is done."""
    if done and (watcher := _watcher.get()):
        watcher.advanced(", ".join(filter(None, [_step.get(), f"{done / total:.0%}"])))
