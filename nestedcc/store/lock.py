"""One writer at a time for a folder. The operating system holds the lock, so it ends when its process does."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import filelock

from nestedcc.core.cleanup import on_exit
from nestedcc.core.diagnostics import warn

LOCK = ".nestedcc-lock"

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


@contextmanager
def try_lock(folder: Path) -> Iterator[bool]:
    """Lock the folder for the length of the block. Give False, and hold nothing, if another process has it."""
    # A lock that is only a file would outlive a killed job. After Ctrl-C, another thread releases this one.
    lock, is_ours = filelock.FileLock(folder / LOCK, thread_local=False, fallback_to_soft=False), True
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        is_ours = False
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        warn("lock_unavailable", "Make sure that no other run writes to it.", file=folder, cause=error.strerror)

    def release() -> None:
        # Removed while it is held, so that no one locks a file that is about to go. Windows removes it on release.
        with suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()

    with on_exit(release) if is_ours else nullcontext():
        yield is_ours
