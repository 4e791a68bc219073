"""The parts that differ between a steady problem and one with time steps."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from fdrom.assembly.patch import Values
from fdrom.base import WHOLE, Array, Options, Spread
from fdrom.models.design import Design
from fdrom.models.exact import MatrixFree
from fdrom.models.full import FullModel, FullPoint
from fdrom.models.scaled import Scaled
from fdrom.models.scaling import Scaling
from fdrom.models.solved import Solved, Solver
from fdrom.models.timed.design import TimedDesign
from fdrom.models.timed.exact import MatrixFree as TimedMatrixFree
from fdrom.models.timed.full import TimedModel, TimedPoint
from fdrom.pde.system import System
from fdrom.pde.trajectory import March
from fdrom.statement.problem import Statement


class Instant(NamedTuple):
    """One solve of the equations: its states and controls, and what it was `given` if it is a time step."""

    system: System
    u: Array
    x: Array
    given: Values
    label: str = ""
    is_last: bool = True

    @property
    def counted(self) -> list[int]:
        """The summands that count here. A form for the last step need not be finite before it."""
        return [i for i, summand in enumerate(self.system.problem.summands) if self.is_last or summand.when != "last"]

    def install(self) -> None:
        self.system.install(self.u, self.x, self.given)


def system_of(
    problem: Statement,
    options: Options | None = None,
    spread: Spread = WHOLE,
    poll: Callable[[], None] = lambda: None,
    earlier: System | March | None = None,
) -> System | March:
    """Only a steady problem's controls can be spread over the ranks. `earlier` is that of the run's last stage."""
    if problem.time is None:
        system = System(problem, spread=spread)
        system.poll = poll
        return system
    data = earlier.data if isinstance(earlier, March) else None
    return March(problem, (options or Options()).memory_budget, poll, data)


def solver_of(system: System | March, every_gradient: bool = False) -> Solver:
    """With `every_gradient`, a constraint at every step has one in all its rows, and not only near its bounds."""
    return TimedModel(system, every_gradient) if isinstance(system, March) else FullModel(system)


def design_of(point: Solved, model: str, options: Options, scaling: Scaling | None = None) -> Scaled:
    if isinstance(point, TimedPoint):
        return TimedDesign(point.model, point, model, options, scaling)
    assert isinstance(point, FullPoint)
    return Design(point.model, point, model, options, scaling)


def matrix_free(point: Solved, multipliers: Array, scaling: Scaling) -> MatrixFree | TimedMatrixFree:
    if isinstance(point, TimedPoint):
        return TimedMatrixFree(point, multipliers, scaling)
    assert isinstance(point, FullPoint)
    return MatrixFree(point, multipliers, scaling)


def instants(point: Solved, steps: Iterable[int] | None = None) -> Iterator[Instant]:
    """A steady problem's one; or these time steps, by default the first and the last. Step 0 is the initial state."""
    system = point.system
    if isinstance(system, System):
        yield Instant(system, point.u, point.x, {})
        return
    assert isinstance(system, March) and isinstance(point, TimedPoint)
    for n in sorted({1, system.count}) if steps is None else steps:
        own, given = system.controls.at(n, point.x), system.given(point.states, n) if n else system.data[0]
        yield Instant(system.step, point.states[n], own, given, f" in step {n}", n == system.count)
