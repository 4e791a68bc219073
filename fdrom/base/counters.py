"""Counts of an optimization's expensive calls, and its seconds by activity."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

COUNTS = ("full_solves", "factorizations", "linear_solves", "reduced_solves")
COMPILATION = "compilation"


class Counters:
    """Counts, and a clock that charges each moment to the innermost activity."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter(dict.fromkeys(COUNTS, 0))
        self.times: defaultdict[str, float] = defaultdict(float)
        self._activity = "optimizer"
        self._since = time.perf_counter()

    def _switch(self, activity: str) -> str:
        now = time.perf_counter()
        previous = self._activity
        self.times[previous] += now - self._since
        self._activity = activity
        self._since = now
        return previous

    @contextmanager
    def doing(self, activity: str) -> Iterator[None]:
        previous = self._switch(activity)
        try:
            yield
        finally:
            self._switch(previous)

    def breakdown(self) -> dict[str, float]:
        """Seconds by activity, without form compilation."""
        self._switch(self._activity)
        return {name: seconds for name, seconds in self.times.items() if name != COMPILATION}

    @property
    def seconds(self) -> float:
        return sum(self.breakdown().values())
