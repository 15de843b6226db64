"""The stages of a run: how long each took, and word of them to whoever is watching."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import Protocol


class Watcher(Protocol):
    def began(self, stage: str) -> None: ...

    def advanced(self, detail: str) -> None: ...

    def ended(self, stage: str, seconds: float) -> None: ...


_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def stage(name: str, timings: dict[str, float]) -> Iterator[None]:
    watcher = _watcher.get()
    if watcher:
        watcher.began(name)
    began = perf_counter()
    yield
    timings[name] = round(perf_counter() - began, 4)
    if watcher:
        watcher.ended(name, timings[name])


def detail(text: str) -> None:
    """Say how far the present stage has come."""
    if watcher := _watcher.get():
        watcher.advanced(text)
