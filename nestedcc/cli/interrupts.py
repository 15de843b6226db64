"""Ctrl-C, even in the middle of a compiled loop.

Python acts on it only between its own steps. If the command has not ended by itself soon after, it is ended from
another thread. That is safe, since a run's folder survives a kill at any moment.
"""

import os
import signal
import socket
import threading
import time
from contextlib import suppress

from nestedcc.core.cleanup import run_cleanup

MESSAGE, STATUS = "Interrupted. Any earlier results are whole, unless whole new ones have taken their place.", 130
_GRACE = 1.0

heard, answered = threading.Event(), threading.Event()


def watch() -> None:
    listening, signalling = socket.socketpair()
    signalling.setblocking(False)
    # A batch system ends a job with SIGTERM, after which no scratch folder should remain.
    if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, lambda *_: None)
    signal.set_wakeup_fd(signalling.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_end_when_told, args=(listening,), daemon=True).start()


def _end_when_told(listening: socket.socket) -> None:
    while (number := listening.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
        pass
    if number == signal.SIGTERM:
        heard.set()
        answered.set()
        run_cleanup()
        os._exit(128 + number)
    heard.set()
    time.sleep(_GRACE)
    run_cleanup()
    with suppress(OSError):
        # The live display has hidden the cursor.
        restore = "\x1b[?25h\n" * os.isatty(2)
        os.write(2, b"" if answered.is_set() else f"{restore}{MESSAGE}\n".encode())
    os._exit(STATUS)
