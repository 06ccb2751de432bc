"""Puts off a request to stop until the work can be saved."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from palm_engine.core.processes import on_sigterm


@contextmanager
def noting_sigterm() -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether the signal has come. The handler before it comes back afterwards."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield lambda: False
        return
    before = on_sigterm(lambda number, _: received.append(number))
    try:
        yield lambda: bool(received)
    finally:
        signal.signal(signal.SIGTERM, before)
