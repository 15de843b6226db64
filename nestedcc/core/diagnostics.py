"""Warnings about input that is usable but deserves a look. A run keeps them in its manifest."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_logger = logging.getLogger("nestedcc")
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_is_heard: ContextVar[bool] = ContextVar("is_heard", default=True)
_is_logged: ContextVar[bool] = ContextVar("is_logged", default=True)


def warn(message: str) -> None:
    if not _is_heard.get():
        return
    collected = _collected.get()
    if collected is not None:
        if message in collected:
            return
        collected.append(message)
    if _is_logged.get():
        _logger.warning(message)


@contextmanager
def unheard() -> Iterator[None]:
    token = _is_heard.set(False)
    try:
        yield
    finally:
        _is_heard.reset(token)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Collect warnings for someone else to give."""
    token = _is_logged.set(False)
    try:
        with collect_warnings() as collected:
            yield collected
    finally:
        _is_logged.reset(token)
