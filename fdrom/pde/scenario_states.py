"""The user's own functions for each scenario's states. They give its first guess, and get its solution.

Values pass through the states themselves, as only their layout knows how the solved equations make them up.
"""

from fdrom.assembly.forms import Forms
from fdrom.base import Array, anywhere
from fdrom.base.trajectory_store import Track
from fdrom.pde.numbering import Numbering
from fdrom.statement.problem import Statement
from fdrom.statement.saved import Saved, copy_values, have_other_values


class ScenarioStates:
    def __init__(self, problem: Statement, forms: Forms, numbering: Numbering) -> None:
        self.problem = problem
        self.layout = forms.layout
        self.numbering = numbering
        self._functions = problem.scenario_states
        self._first = {state: state.copy(deepcopy=True) for state in self._functions}
        # If all are like the state, as new functions are, they only wait for the solutions.
        self._guessed = [
            state
            for state, own in self._functions.items()
            if anywhere(problem.comm, any(have_other_values(function, state) for function in own))
        ]

    def guess(self, n: int, common: Array) -> Array:
        """That of a steady instant. A state without guesses of its own has the `common` one."""
        if not self._guessed:
            return common
        present = Saved(self.problem.states)
        self.layout.write(common)
        for state in self._guessed:
            function = self._functions[state][n - 1]
            copy_values(self._first[state] if function is state else function, state)
        guess = self.layout.read()
        present.restore()
        return guess

    def write(self, states: Track) -> None:
        """Each scenario's after its last step, on every member of an ensemble. The states end as the last one's."""
        if not self._functions:
            return
        members = self.problem.members
        count = self.problem.scenario_count
        steps = self.numbering.steps
        for scenario, u in members.merged((own, states[(own + 1) * steps]) for own in members.share_of(count)):
            self.layout.write(u)
            for state, functions in self._functions.items():
                copy_values(state, functions[scenario])
        self.layout.write(states[count * steps])
