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

from nestedcc.leaving import tidy_up

MESSAGE, STATUS = "Interrupted. Any earlier results are whole, unless whole new ones have taken their place.", 130
_GRACE = 1.0

heard, answered = threading.Event(), threading.Event()


def watch() -> None:
    listening, signalling = socket.socketpair()
    signalling.setblocking(False)
    signal.set_wakeup_fd(signalling.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_end_when_told, args=(listening,), daemon=True).start()


def _end_when_told(listening: socket.socket) -> None:
    while listening.recv(1) != bytes([signal.SIGINT]):
        pass
    heard.set()
    time.sleep(_GRACE)
    tidy_up()
    with suppress(OSError):
        # The live display has hidden the cursor.
        restore = "\x1b[?25h\n" * os.isatty(2)
        os.write(2, b"" if answered.is_set() else f"{restore}{MESSAGE}\n".encode())
    os._exit(STATUS)
