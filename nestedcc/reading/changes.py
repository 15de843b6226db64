"""Detect an input that changes while it is in use, so that a recorded hash is always that of the bytes analysed."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TypeAlias

from nestedcc.core.context import scoped
from nestedcc.core.errors import InputError

_ListFiles: TypeAlias = Callable[[], Iterable[Path]]
_States: TypeAlias = dict[Path, tuple[int, ...]]

_watched: ContextVar[list[tuple[_ListFiles, _States]] | None] = ContextVar("watched", default=None)


@contextmanager
def unchanged_inputs() -> Iterator[None]:
    """Raise an InputError at the end of the block if an input that was opened within it has changed since."""
    with scoped(_watched, watched := list[tuple[_ListFiles, _States]]()):
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:
            # A file that is being rewritten can make a reader fail in any way, so name the real cause.
            _check(watched)
            raise
        _check(watched)


def watch(list_files: _ListFiles) -> None:
    """Record the state of a table's files. Call it before any of their content is read."""
    if (watched := _watched.get()) is not None:
        watched.append((list_files, _states(list_files)))


def _check(watched: list[tuple[_ListFiles, _States]]) -> None:
    for list_files, before in watched:
        after = _states(list_files)
        for file in (file for file in {**before, **after} if before.get(file) != after.get(file)):
            change = "changed" if file in before and file in after else "was added" if file in after else "was removed"
            raise InputError(
                f"An input changed while it was being analysed: {file} {change}. No results have been written. "
                "Wait until nothing writes to it, or use a copy, and then run the command again."
            ) from None


def _states(list_files: _ListFiles) -> _States:
    """Collect what the file system knows of each file. Any write to a file changes at least one of these values."""
    states: _States = {}
    with suppress(OSError):
        for file in list_files():
            with suppress(OSError):
                status = file.stat()
                # A program can set the modification time back, but not the change time. SQLite updates the change time
                # of its log merely by opening it.
                change_time = 0 if file.name.endswith("-wal") else status.st_ctime_ns
                states[file] = (status.st_size, status.st_ino, status.st_mtime_ns, change_time)
    return states
