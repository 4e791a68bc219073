"""Whether a reduced model will save time. That is judged from counts and sizes, and never from a clock."""

from dataclasses import dataclass

from fdrom.pde.system import System


@dataclass(frozen=True)
class BreakEven:
    """A basis, a sample and the reduced steps save a share of the full steps, and take time of their own."""

    work: float = 1.5e8  # of a full step, see `System.work`; on a small mesh, their own time is mostly Python's
    unknowns: int = 50_000  # with more, their sweeps and long vectors take over, and that work grows in proportion


BREAK_EVEN = BreakEven()


class Costs:
    """Make this after the first solve."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._earlier = system.counters.counts["full_solves"] - 1
        self._size = max(1.0, system.comm.allreduce(len(system.guess)) / BREAK_EVEN.unknowns)

    @property
    def favour_reduction(self) -> bool:
        return self.system.work > BREAK_EVEN.work * self._size * (
            self.system.counters.counts["full_solves"] - self._earlier
        )
