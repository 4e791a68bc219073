"""A note that forms are being compiled. Firedrake does not say when its cache misses, but the wait shows it."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

logger = logging.getLogger("fdrom")


@dataclass
class CompilerNotice:
    is_wanted: bool
    patience: float = 2.5  # seconds in all: more than loading a large problem's kernels from the cache takes
    waited: float = 0.0

    @contextmanager
    def waiting(self) -> Iterator[None]:
        timer = threading.Timer(max(0.0, self.patience - self.waited), self._announce)
        started = time.perf_counter()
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
