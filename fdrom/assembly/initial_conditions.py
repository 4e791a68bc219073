"""The states before the first time step, and how they change with the controls."""

from collections.abc import Callable
from functools import partial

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
        self._guess = guess
        self.liftings: dict[int, Lifting] = {}
        self._given: dict[int, Callable[[], Array]] = {}
        with forms.counters.doing(COMPILATION):
            for number, value in forms.lowering.initial_values(time, forms.controls).items():
                layout = forms.equations[number].layout
                if isinstance(value, fd.Function):
                    self._given[number] = partial(layout.read, value)
                    continue
                lifting = Lifting(Dirichlet(layout, value), controls)
                self._given[number] = lifting.dirichlet.values
                if lifting.is_active:
                    self.liftings[number] = lifting

    def present(self) -> Array:
        """The states at the installed controls and data, as rows, the latest first."""
        forms = self.controls.forms
        states = np.tile(self._guess, (forms.depth, 1))
        with forms.counters.doing(COMPILATION):
            given = {number: values() for number, values in self._given.items()}
        for function, (equation, depth) in forms.lags.items():
            rows = split(states[depth - 1], self.lengths)[equation.number]
            # What is handed over to a state starts at zero, as the state's own previous values are whole.
            own = 0.0 if forms.lowering.is_handed_over(equation.state) else equation.layout.read(function)
            rows[:] = given.get(equation.number, own)
            if anywhere(forms.comm, not np.isfinite(rows).all()):
                raise InputError(f"the initial value of {equation.state.name()!r} is not finite")
        return states

    def states(self, x: Array, present: Array) -> Array:
        """Those that were `present`, at other controls."""
        if self.liftings:
            self.controls.install(x)
        states = present.copy()
        for number, lifting in self.liftings.items():
            values = lifting.dirichlet.values()
            for rows in states:
                split(rows, self.lengths)[number][:] = values
        return states
