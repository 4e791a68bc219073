"""The residual's derivative by what an instant reads: its controls, and the states of earlier steps.

There are two ways to store it. Sparse matrices cost several sweeps over the cells, and repay that if they serve many
instants. Otherwise each product is a sweep.
"""

from typing import Protocol

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, norm
from fdrom.pde.coupling import Coupling
from fdrom.pde.instant import Instant
from fdrom.pde.system import System
from fdrom.statement.spaces import Terminal


class InputDerivative(Protocol):
    def forcing(self, instant: Instant, steps: Array, lagged: Values) -> tuple[Array, Array]:
        """The change in the boundary data and in the residual, for columns of its controls and of `lagged`."""

    def subtract_transposed(self, instant: Instant, adjoints: Array, gradients: Values) -> None:
        """The transposed product with columns of adjoints, from `gradients` by each input."""


class AssembledDerivative:
    def __init__(self, system: System, inputs: list[Terminal]) -> None:
        self.system = system
        forms = system.forms
        pairs = [(equation, variable) for equation in forms.equations for variable in inputs]
        self._blocks = [Coupling(system.patch, e, variable) for e, variable in pairs if forms.depends(e, [variable])]

    def forcing(self, instant: Instant, steps: Array, lagged: Values) -> tuple[Array, Array]:
        system = self.system
        directions = system.controls.directions(steps) | lagged
        forcing = {e.state: np.zeros((e.layout.size, steps.shape[1])) for e in system.forms.equations}
        for block in self._blocks:
            forcing[block.equation.state] += block.matrix(instant.values) @ directions[block.variable]
        lifted = system.lifted(instant.x, steps)
        if system.has_lifting:
            changes = system.patch.residual_derivative(instant.values, system.layout.ghosted(lifted))
            for number, change in changes.items():
                forcing[system.forms.states[number]] += change
        return lifted, system.layout.collect(forcing)

    def subtract_transposed(self, instant: Instant, adjoints: Array, gradients: Values) -> None:
        tests = self.system.layout.ghosted(adjoints)
        for block in self._blocks:
            gradients[block.variable] -= block.transpose(instant.values) @ tests[block.equation.state]


class SweptDerivative:
    def __init__(self, system: System, inputs: list[Terminal]) -> None:
        self.system = system
        self.inputs = inputs

    def forcing(self, instant: Instant, steps: Array, lagged: Values) -> tuple[Array, Array]:
        lifted, forcing = instant.forcing_along(steps)
        if lagged:
            forcing = forcing + self.system.residual_change(instant.values, lagged)
        return lifted, forcing

    def subtract_transposed(self, instant: Instant, adjoints: Array, gradients: Values) -> None:
        system = self.system
        no_summand = np.zeros(system.patch.integral_count)
        with system.counters.doing("assembly"):
            for column in np.flatnonzero(norm(system.comm, adjoints)):
                values = system.with_adjoint(instant.values, adjoints[:, column])
                for variable, product in system.patch.gradients(values, no_summand, self.inputs).items():
                    gradients[variable][:, column] += product
