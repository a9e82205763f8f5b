"""Ending the process at Ctrl-C, even while JAX compiles or runs and Python handles no signal."""

import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_GRACE = 0.5  # seconds for the main thread to unwind, and so to remove a half-written file


@contextmanager
def promptly(farewell: Callable[[], int]) -> Iterator[None]:
    """At Ctrl-C the process ends with the status that `farewell` gives."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    (heard, told), unwound = socket.socketpair(), threading.Event()

    def listen() -> None:
        while numbers := heard.recv(64):
            if signal.SIGINT in numbers:
                unwound.wait(_GRACE)
                os._exit(farewell())

    # Python's own handler writes each signal's number there at once, whatever is running.
    told.setblocking(False)
    before, listener = signal.set_wakeup_fd(told.fileno()), threading.Thread(target=listen)
    listener.start()
    try:
        yield
    finally:
        unwound.set()
        signal.set_wakeup_fd(before)
        told.close()
        listener.join()
        heard.close()
