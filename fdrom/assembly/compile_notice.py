"""A note that forms are being compiled. Firedrake does not say when its cache misses, but the wait shows it."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("fdrom")

PATIENCE = 2.5  # seconds in all: more than loading a large problem's kernels from the cache takes


class CompilerNotice:
    def __init__(self, is_wanted: bool) -> None:
        self.is_wanted, self.waited = is_wanted, 0.0

    @contextmanager
    def waiting(self) -> Iterator[None]:
        timer, started = threading.Timer(max(0.0, PATIENCE - self.waited), self._announce), time.perf_counter()
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self.waited += time.perf_counter() - started

    def _announce(self) -> None:
        if self.is_wanted:
            logger.info("Compiling forms. That can take minutes, once; then they come from the cache.")
        self.is_wanted = False
