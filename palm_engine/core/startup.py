"""Imports are a large part of a short task, and every pod pays for them."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def lasting_imports() -> Iterator[None]:
    """What is imported lives for ever, so the collector need never look at it, not even at the exit."""
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()
