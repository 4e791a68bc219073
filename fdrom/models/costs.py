"""Whether a reduced model will save time. That is judged from counts and sizes, and never from a clock."""

from fdrom.models.system import System

# A basis, a sample and the reduced steps take much of their time in Python, whatever the mesh, and save a share of the
# full steps. The two are level at about this work for a full step; see `System.work`.
BREAK_EVEN = 1.5e8


class Costs:
    """Make this after the first solve."""

    def __init__(self, system: System) -> None:
        self.system, self._earlier = system, system.ledger.counts["full_solves"] - 1

    @property
    def favour_reduction(self) -> bool:
        return self.system.work > BREAK_EVEN * (self.system.ledger.counts["full_solves"] - self._earlier)
