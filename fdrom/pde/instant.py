"""One solve of the equations: a steady problem's only one, a time step, or a scenario."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array
from fdrom.pde.system import System


@dataclass(eq=False)
class Instant:
    """The states `u` at this instant's controls `x`. A time step is also `given` its previous values and its data.

    Instants count from one. What is assembled at one is kept with it.
    """

    system: System
    number: int
    u: Array
    x: Array
    given: Values
    is_last: bool  # of its scenario's steps
    place: str = ""  # how a message names it, if there are others
    _has_forcing: bool = field(default=False, init=False)
    _last_forcing: tuple[Array, tuple[Array, Array]] | None = field(default=None, init=False)

    @property
    def label(self) -> str:
        return f" in {self.place}" if self.place else ""

    @property
    def counted(self) -> list[int]:
        """The summands that count here. A form for the last step need not be finite before it."""
        return [i for i, summand in enumerate(self.system.problem.summands) if self.is_last or summand.when != "last"]

    def install(self) -> None:
        """Into the user's functions."""
        self.system.install(self.u, self.x, self.given)

    @cached_property
    def values(self) -> Values:
        """All that the kernels read."""
        return self.system.values(self.u, self.x) | self.given

    @cached_property
    def residual(self) -> Array:
        return self.system.residual(self.values)

    @cached_property
    def state_gradients(self) -> Array:
        """A column for each summand, which is zero if that does not count here."""
        units = np.eye(self.system.patch.integral_count)
        gradients = np.zeros((len(self.u), len(units)))
        for summand in self.counted:
            gradients[:, summand] = self.system.state_gradient(self.values, units[summand])
        return gradients

    @cached_property
    def forcing(self) -> tuple[Array, Array]:
        """For each of a few controls: the change in the boundary data, and in the residual at a fixed state."""
        self._has_forcing = True
        return self.system.forcing(self.values, self.x, np.eye(len(self.x)))

    def forcing_along(self, steps: Array) -> tuple[Array, Array]:
        """The same for columns of steps. The last answer is kept, as a tangent and its estimate both ask for it."""
        spread = self.system.controls.spread
        if self._has_forcing or (not spread and steps.shape[1] >= len(self.x)):
            lifted, forcing = self.forcing
            return lifted @ steps, forcing @ steps
        last = self._last_forcing
        if last is not None and last[0].shape == steps.shape and spread.same(last[0], steps):
            return last[1]
        found = self.system.forcing(self.values, self.x, steps)
        self._last_forcing = (steps, found)
        return found
