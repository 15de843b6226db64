"""Stop the program on Ctrl-C, even in the middle of a compiled loop.

Python handles a signal only between its own instructions. If the command has not stopped shortly after the signal,
another thread ends the process. That is safe, because a run's folder survives a kill at any moment.

The event `received` is set when a signal arrives, and `reported` when no further message needs to be printed.
"""

import os
import signal
import socket
import threading
import time
from contextlib import suppress

from nestedcc.core.cleanup import run_cleanup

MESSAGE, STATUS = "Interrupted. Any earlier results are intact, unless complete new ones have replaced them.", 130
_GRACE_SECONDS = 1.0

received, reported = threading.Event(), threading.Event()


def watch_signals() -> None:
    """Start a background thread that ends the process on SIGINT or SIGTERM."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    # A batch system ends a job with SIGTERM, and the scratch folders must still be removed.
    if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, lambda *_: None)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_exit_on_signal, args=(reader,), daemon=True).start()


def _exit_on_signal(reader: socket.socket) -> None:
    """Wait for a signal, then clean up and exit. After Ctrl-C, first give the command time to stop by itself."""
    while (signum := reader.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
        pass
    received.set()
    if signum == signal.SIGTERM:
        reported.set()
        run_cleanup()
        os._exit(128 + signum)
    time.sleep(_GRACE_SECONDS)
    run_cleanup()
    with suppress(OSError):
        # Show the cursor again, because the live display has hidden it.
        show_cursor = "\x1b[?25h\n" * os.isatty(2)
        os.write(2, b"" if reported.is_set() else f"{show_cursor}{MESSAGE}\n".encode())
    os._exit(STATUS)
