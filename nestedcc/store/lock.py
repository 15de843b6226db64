"""One writer to a folder. The lock is the operating system's, so it ends with its process, however that ends."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path

from nestedcc.core.cleanup import tidied
from nestedcc.core.diagnostics import warn

LOCK = ".nestedcc-lock"


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Gives False, and holds nothing, if another has the folder."""
    file = folder / LOCK
    descriptor = _acquire(file)
    with nullcontext() if descriptor is None else tidied(partial(_release, descriptor, file)):
        yield descriptor is not None


def _acquire(file: Path) -> int | None:
    while True:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                return None
            warn(f"{file.parent} cannot be locked ({error.strerror}). See that no other run writes to it meanwhile.")
        # The holder before may have removed the file since it was opened, and a lock on that would guard nothing.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), file.stat()):
                return descriptor
        os.close(descriptor)


if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _release(descriptor: int, file: Path) -> None:
        os.close(descriptor)
        # Windows removes no file that anyone has open, which leaves it to the next holder.
        with suppress(OSError):
            file.unlink()

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _release(descriptor: int, file: Path) -> None:
        with suppress(OSError):
            file.unlink()
        os.close(descriptor)
