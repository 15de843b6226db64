"""Allow one writer at a time in a folder. The operating system holds the lock, and frees it when the process ends."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import filelock

from nestedcc.core.cleanup import on_exit
from nestedcc.core.diagnostics import warn

LOCK = ".nestedcc-lock"


@contextmanager
def try_lock(folder: Path, is_required: bool = False) -> Iterator[bool]:
    """Try to lock the folder until the block ends. Yield False, without waiting, if another process has the lock.

    If the file system does not support locks, yield False if the lock `is_required`. Otherwise warn, and yield True.
    """
    # A soft lock (only a file) would remain after a job is killed. After Ctrl-C, another thread releases the lock.
    lock, acquired = filelock.FileLock(folder / LOCK, thread_local=False, fallback_to_soft=False), True
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        acquired = False
    except OSError as error:
        # An error without a file name comes from the lock itself, which some file systems do not support.
        if error.filename is not None:
            raise
        acquired = not is_required
        if acquired:
            warn("lock_unavailable", "Make sure that no other run writes to it.", file=folder, cause=error.strerror)

    def release() -> None:
        # Delete the file first, so that no one locks a file that is about to be deleted. Windows deletes it on release.
        with suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()

    with on_exit(release) if acquired else nullcontext():
        yield acquired
