"""Whether a reduced model will save time. That is judged from counts and sizes, and never from a clock."""

from fdrom.pde.system import System

# A basis, a sample and the reduced steps save a share of the full steps. On a small mesh their own time is mostly
# Python's, and the two are level at about this work for a full step; see `System.work`.
BREAK_EVEN = 1.5e8
SMALL = 50_000  # with more unknowns, their sweeps and long vectors take over, and that work grows in proportion


class Costs:
    """Make this after the first solve."""

    def __init__(self, system: System) -> None:
        self.system, self._earlier = system, system.counters.counts["full_solves"] - 1
        self._size = max(1.0, system.comm.allreduce(len(system.guess)) / SMALL)

    @property
    def favour_reduction(self) -> bool:
        return self.system.work > BREAK_EVEN * self._size * (self.system.counters.counts["full_solves"] - self._earlier)
