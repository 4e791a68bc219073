"""Matrices and factors that stay with a scenario, so that a later sweep need not make them again."""

from collections import Counter
from dataclasses import dataclass
from itertools import count

from fdrom.base import anywhere
from fdrom.base.trajectory_store import Store
from fdrom.pde.equation_solver import SharedSolver
from fdrom.pde.system import System


@dataclass(frozen=True)
class OwnFactors:
    visits: int = 3  # by then, a scenario's factorizations have cost more than a further solver's set-up does
    share: float = 0.5  # of the memory budget; the rest is for the states, which every sweep reads
    entry_bytes: int = 12  # a number and its column
    tables: int = 3  # a matrix with its tables for assembly, over the matrix alone


OWN_FACTORS = OwnFactors()
Solvers = list[SharedSolver]  # one for each matrix that differs between the scenarios


class ScenarioSolvers:
    """A scenario that sweeps keep coming back to takes the spare solvers with it, and new ones become the spare.

    Once the memory is used up, those of a scenario that has since been left out do. A sweep over all scenarios leaves
    none out, so the first ones keep theirs, and the rest share the spare.
    """

    def __init__(self, system: System, store: Store) -> None:
        self.system = system
        self.store = store
        differing = {*system.forms.states, *system.problem.varied}
        self._spare = [
            solver
            for solver in system.controlled_solvers
            if solver.choice.kind != "native" and solver.jacobian.matrix.reads & differing
        ]
        self._places = [(s, self._spare.index(s.solver)) for s in system.stages if s.solver in self._spare]
        self._kept: dict[int, Solvers] = {}
        self._held = 0
        self._visits: Counter[int] = Counter()
        self._clock = count()
        self._last_left: dict[int, int] = {}
        self._present: int | None = None

    def turn_to(self, scenario: int) -> None:
        if scenario == self._present or not self._spare:
            return
        if self._present is not None:
            self._leave(self._present)
        self._present = scenario
        solvers = self._kept.get(scenario, self._spare)
        for stage, place in self._places:
            stage.solver = solvers[place]

    def _leave(self, scenario: int) -> None:
        self._visits[scenario] += 1
        is_due = scenario not in self._kept and self._visits[scenario] >= OWN_FACTORS.visits
        if is_due and all(solver.jacobian.is_solvable for solver in self._spare):
            spare = self._new() or self._left_out_since(self._last_left[scenario])
            if spare:
                self._kept[scenario] = self._spare
                self._spare = spare
        self._last_left[scenario] = next(self._clock)

    def _new(self) -> Solvers:
        """None if there is no room."""
        store = self.store
        comm = self.system.comm
        jacobians = [solver.jacobian for solver in self._spare]
        entries = sum(OWN_FACTORS.tables * own.matrix.entries + own.inverse.entries for own in jacobians)
        size = int(OWN_FACTORS.entry_bytes * entries / comm.size)
        if anywhere(comm, self._held + size > OWN_FACTORS.share * store.budget or store.held + size > store.budget):
            return []
        self._held += size
        store.held += size
        with self.system.counters.doing("set-up"):
            return [self.system.another_solver(solver) for solver in self._spare]

    def _left_out_since(self, time: int) -> Solvers:
        oldest = min(self._kept, key=self._last_left.__getitem__, default=None)
        return self._kept.pop(oldest) if oldest is not None and self._last_left[oldest] < time else []

    def release(self) -> None:
        """The store may serve a later stage."""
        self.store.held -= self._held
