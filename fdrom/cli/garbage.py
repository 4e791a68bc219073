"""Firedrake loads about a million objects that stay to the end, and a full garbage collection visits them all."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

YOUNGER_COLLECTIONS = 1000  # between two full ones


@contextmanager
def few_collections() -> Iterator[None]:
    """Full collections are rare within this, and the process ends with one in the place of several."""
    before = gc.get_threshold()
    gc.set_threshold(*before[:2], YOUNGER_COLLECTIONS)
    atexit.unregister(_collect_once)
    atexit.register(_collect_once)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _collect_once() -> None:
    gc.collect()  # which closes the files that a script has left open
    gc.freeze()
