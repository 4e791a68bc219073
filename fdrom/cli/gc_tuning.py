"""Tunes the garbage collector for the command line. A program that imports fdrom is left alone.

Firedrake loads 400,000 objects that stay to the end, and each full collection visits them all. Skipping most of
those collections saves `fdrom run heat` a sixth of its processor time.
"""

import atexit
import gc
import io
from collections.abc import Iterator
from contextlib import contextmanager

YOUNGER_COLLECTIONS = 1000  # between two full ones; Python's own default is 10


@contextmanager
def few_collections() -> Iterator[None]:
    """Full collections are rare within this, and the process ends without any."""
    before = gc.get_threshold()
    gc.set_threshold(*before[:2], YOUNGER_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*before)
        atexit.unregister(_skip_the_last_ones)
        atexit.register(_skip_the_last_ones)  # only now, to run before the handlers of Firedrake, which collect too


def _skip_the_last_ones() -> None:
    """Unless a user's code has left a file open for writing, which a last collection would flush."""
    files = (item for item in gc.get_objects() if type(item) is io.FileIO and not item.closed)
    if not any(file.writable() and file.name not in ("<stdout>", "<stderr>") for file in files):
        gc.freeze()
