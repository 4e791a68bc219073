"""Defers Ctrl-C and other signals to a moment when all ranks can stop together."""

import signal
import threading
from typing import Any

from fdrom.base.parallel import Comm, anywhere


class Interrupts:
    """Within the block, a signal on any rank makes the next `poll` raise `KeyboardInterrupt` on all."""

    def __init__(self, comm: Comm, signals: tuple[int, ...] = ()) -> None:
        self.comm = comm
        self.signals = signals or (signal.SIGINT,)
        self.received = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._receive) for number in self.signals}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _receive(self, *_: object) -> None:
        if self.received and self.comm.size == 1:
            raise KeyboardInterrupt  # a second one does not wait, say for the form compiler
        self.received = True

    def poll(self) -> None:
        if anywhere(self.comm, self.received):
            raise KeyboardInterrupt
