"""The states before the first time step, and how they change with the controls."""

import firedrake as fd
import numpy as np

from fdrom.assembly.controls.control_map import ControlMap
from fdrom.assembly.dirichlet import Dirichlet
from fdrom.assembly.lifting import Lifting
from fdrom.base import COMPILATION, Array, InputError, anywhere, split
from fdrom.statement.time import TimeSteps


class Start:
    """An initial value is a Dirichlet condition on every node, so a `Lifting` has its derivatives.

    A state without previous values has its first guess here. `x` are the controls at the first time, and the data of
    that time must be installed.
    """

    def __init__(self, controls: ControlMap, time: TimeSteps, guess: Array) -> None:
        forms = controls.forms
        self.controls = controls
        self.lengths = forms.layout.lengths
        self._fixed = [guess.copy() for _ in range(forms.depth)]
        self.liftings: dict[int, Lifting] = {}
        given: dict[int, Array] = {}
        with forms.counters.doing(COMPILATION):
            for number, value in forms.lowering.initial_values(time, forms.controls).items():
                layout = forms.equations[number].layout
                if isinstance(value, fd.Function):
                    given[number] = layout.read(value)
                    continue
                lifting = Lifting(Dirichlet(layout, value), controls)
                given[number] = lifting.dirichlet.values()
                if lifting.is_active:
                    self.liftings[number] = lifting
        for function, (equation, depth) in forms.lags.items():
            rows = split(self._fixed[depth - 1], self.lengths)[equation.number]
            # What is handed over to a state starts at zero, as the state's own previous values are whole.
            own = 0.0 if forms.lowering.is_handed_over(equation.state) else equation.layout.read(function)
            rows[:] = given.get(equation.number, own)
            if anywhere(forms.comm, not np.isfinite(rows).all()):
                raise InputError(f"the initial value of {equation.state.name()!r} is not finite")

    def states(self, x: Array) -> list[Array]:
        """The latest first."""
        if self.liftings:
            self.controls.install(x)
        states = [fixed.copy() for fixed in self._fixed]
        for number, lifting in self.liftings.items():
            values = lifting.dirichlet.values()
            for rows in states:
                split(rows, self.lengths)[number][:] = values
        return states
