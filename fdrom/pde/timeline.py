"""What time steps add to a problem: each step's data, and the states before the first."""

from collections.abc import Callable

from fdrom.assembly.compiled import compiled
from fdrom.assembly.initial_conditions import Start
from fdrom.assembly.step_data import StepData
from fdrom.backend.coefficients import storage
from fdrom.base.trajectory_store import Store
from fdrom.pde.system import System
from fdrom.statement.dependence import terminals
from fdrom.statement.problem import Statement
from fdrom.statement.reset_coefficients import Leftovers
from fdrom.statement.saved import Saved
from fdrom.statement.time import TimeSteps


def recorded_data(
    problem: Statement, time: TimeSteps, store: Store, poll: Callable[[], None], earlier: StepData | None
) -> StepData:
    """`earlier` are those of the run's last stage. A `System` must be made after this, to know which data change."""
    forms = compiled(problem)
    serves = earlier is not None and earlier.serves_every_stage
    data = earlier if earlier is not None and serves else StepData(problem, time, forms, store, poll)
    forms.changing = data.changing
    return data


class Timeline:
    """It changes the user's coefficients, and `leave` puts them as a later run expects them."""

    def __init__(self, step: System, time: TimeSteps, data: StepData) -> None:
        self.step = step
        self.data = data
        self._previous_values = Saved(time.earlier)
        data.install(0)
        # Where `initial` reads a state, it does not get the last step of the run before.
        reads = {part for start in time.initial.values() for read in terminals(start) for part in storage(read)}
        states = [state for state in step.problem.states if storage(state) & reads]
        present = Saved(states)
        try:
            self._leftovers = Leftovers(time.token, states, time.times)
            self.start = Start(step.controls, time, step.guess)
        finally:
            present.restore()

    def enter(self, n: int) -> None:
        """For the initial and boundary values, which Firedrake evaluates from the user's coefficients."""
        changing = [stage for stage in self.step.stages if stage.boundary_changes]
        if n == 0 or changing:
            self.data.install(n)
        for stage in changing:
            stage.lifting.forget()

    def leave(self) -> None:
        self._previous_values.restore()
        self._leftovers.leave()
        self.data.leftovers.leave()
