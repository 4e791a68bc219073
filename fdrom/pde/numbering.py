"""The numbers of a batch's instants: the steps of one scenario, and then those of the next."""

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Numbering:
    """Instants count from one. Each reads the `depth` states before it. Those before a scenario's first step have the
    keys 0, −1, …, which the next scenario's continue."""

    scenarios: int
    steps: int
    depth: int

    def scenario(self, key: int) -> int:
        return (key - 1) // self.steps if key > 0 else -key // self.depth

    def step(self, key: int) -> int:
        """From one, and zero before that."""
        return (key - 1) % self.steps + 1 if key > 0 else 0

    def initial(self, key: int) -> int:
        """The key of the initial state in the same scenario."""
        return -self.scenario(key) * self.depth

    def before(self, n: int, lag: int) -> int:
        step = self.step(n)
        return n - lag if step > lag else self.initial(n) + step - lag

    def read_by(self, n: int) -> list[int]:
        """The keys of the states before an instant that it reads, the earliest first."""
        return [self.before(n, lag) for lag in range(self.depth, 0, -1)]

    @cached_property
    def keys(self) -> list[int]:
        """All, in the order of a forward sweep."""
        firsts = range(1, self.scenarios * self.steps + 1, self.steps)
        return [key for first in firsts for key in (*self.read_by(first), *range(first, first + self.steps))]

    @cached_property
    def places(self) -> dict[int, int]:
        """Of each key in that order."""
        return {key: place for place, key in enumerate(self.keys)}
