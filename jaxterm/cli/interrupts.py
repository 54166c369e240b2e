"""Ctrl-C stops the command within seconds.

Python raises `KeyboardInterrupt` only between its own instructions, so not while XLA compiles or
runs a program, which can take minutes. A thread therefore ends the process if it has not ended by
itself. Every file is written atomically, so that harms none.
"""

import os
import signal
import socket
import threading
import time
from typing import NoReturn

STATUS = 130
_GRACE_SECONDS = 2.0
# The process is not ended while this is held, as it is while finished draws are not yet saved.
UNSAVED_WORK = threading.RLock()


def end_process() -> NoReturn:
    """End it without Python's own shutdown, which crashes while another thread is compiling."""
    with UNSAVED_WORK:
        os._exit(STATUS)


def stop_soon_after_interrupt() -> None:
    """Start that thread. Call it from the main one."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(64):
                pass
            time.sleep(_GRACE_SECONDS)
            end_process()

    threading.Thread(target=watch, daemon=True).start()
