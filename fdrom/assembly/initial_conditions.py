"""The states before the first time step, and how they change with the controls."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.assembly.controls.control_map import ControlMap
from fdrom.assembly.dirichlet import Dirichlet
from fdrom.assembly.lifting import Lifting
from fdrom.backend.spaces import local_nodes
from fdrom.base import COMPILATION, Array, InputError, anywhere, split
from fdrom.statement.spaces import Space, is_real
from fdrom.statement.time import TimeSteps


class Start:
    """An initial value is a Dirichlet condition on every node, so a `Lifting` has its derivatives.

    A state without previous values has its first guess here. `x` are the controls at the first time, and the data of
    that time must be installed.
    """

    def __init__(self, controls: ControlMap, time: TimeSteps, guess: Array) -> None:
        forms = controls.forms
        self.controls, self.lengths = controls, forms.layout.lengths
        self._fixed = [guess.copy() for _ in range(forms.depth)]
        self.liftings: dict[int, Lifting] = {}
        given: dict[int, Array] = {}
        for equation in (e for e in forms.equations if e.state in time.initial):
            layout, start = equation.layout, time.initial[equation.state]
            if (
                isinstance(start, fd.Function)
                and start.function_space() == layout.space
                and start not in {*forms.controls}
            ):
                given[equation.number] = layout.read(start)
                continue
            with forms.counters.doing(COMPILATION):
                lifting = Lifting(Dirichlet(layout, _everywhere(layout.space, start)), controls)
            given[equation.number] = lifting.dirichlet.values()
            if lifting.is_active:
                self.liftings[equation.number] = lifting
        for function, (equation, depth) in forms.lags.items():
            rows = split(self._fixed[depth - 1], self.lengths)[equation.number]
            # What is handed over to a state starts at zero, as the state's own previous values are whole.
            own = equation.layout.read(function) if equation.state in time.previous else 0.0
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


def _everywhere(space: Space, value: Expr) -> list[fd.DirichletBC]:
    conditions, fields, first = [], space.subspaces, 0
    for number, field in enumerate(fields):
        if is_real(field):
            raise InputError(
                "a state with a field in the R space takes as its initial value a Function, and no control"
            )
        data, shape = value, field.value_shape
        if len(fields) > 1:
            entries = np.array([value[first + i] for i in range(field.value_size)], dtype=object).reshape(shape)
            data, first = ufl.as_tensor(entries.tolist()) if shape else entries.item(), first + field.value_size
        conditions.append(fd.DirichletBC(space.sub(number) if len(fields) > 1 else space, data, "on_boundary"))
        conditions[-1].nodes = np.arange(local_nodes(field), dtype=np.int32)
    return conditions
