"""What time steps add to a problem: each step's data, and the states before the first."""

from collections.abc import Callable

from fdrom.assembly.compiled import compiled
from fdrom.assembly.initial_conditions import Start
from fdrom.assembly.scenario_data import ScenarioData
from fdrom.assembly.step_data import StepData
from fdrom.backend.coefficients import storage
from fdrom.base import Array
from fdrom.base.trajectory_store import Store, Track
from fdrom.pde.system import System
from fdrom.statement.dependence import terminals
from fdrom.statement.problem import Statement
from fdrom.statement.reset_coefficients import Leftovers
from fdrom.statement.saved import Saved
from fdrom.statement.time import TimeSteps


def recorded_data(
    problem: Statement, time: TimeSteps, store: Store, poll: Callable[[], None], earlier: StepData | None
) -> StepData:
    """`earlier` are those of the run's last stage."""
    serves = earlier is not None and earlier.serves_every_stage
    return earlier if earlier is not None and serves else StepData(problem, time, compiled(problem), store, poll)


class Timeline:
    """It changes the user's coefficients, and `leave` puts them as a later run expects them."""

    def __init__(self, step: System, time: TimeSteps, data: StepData, scenarios: ScenarioData | None) -> None:
        self.step = step
        self.data = data
        self._previous_values = Saved(time.earlier)
        data.install(0)
        # Where `initial` reads a state, it does not get the last step of the run before.
        reads = storage(*(read for start in time.initial.values() for read in terminals(start)))
        states = [state for state in step.problem.states if storage(state) & reads]
        present = Saved([*states, *step.problem.varied])
        self._is_varied = bool(storage(*step.problem.varied) & reads)
        self._initial = Track(data.store)
        own = step.problem.members.share_of(step.problem.scenario_count)
        try:
            self._leftovers = Leftovers(time.token, states, time.times)
            self.start = Start(step.controls, time, step.guess)
            for scenario in own if self._is_varied else own[:1]:
                step.forms.install(scenarios[scenario] if scenarios else {})
                self._initial[scenario if self._is_varied else 0] = self.start.present()
        finally:
            present.restore()

    def initial_states(self, x: Array, scenario: int) -> Array:
        """As rows, the latest first. The scenario's data at the first time must be installed."""
        return self.start.states(x, self._initial[scenario if self._is_varied else 0])

    def leave(self) -> None:
        self._previous_values.restore()
        self._leftovers.leave()
        self.data.leftovers.leave()
