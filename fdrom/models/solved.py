"""What scaling, stopping and the record need of a full solve, be it steady or a whole trajectory."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, SolveError, total
from fdrom.models.system import Pde, System

TIGHT = 1e-10  # the relative error of a state or adjoint that counts as exact
DIFFERENCE = 1e-6  # the step of differenced Hessians, in units of a natural step
SHORTEST = 1e-3  # a natural step is at least this share of the state
COLD_PSEUDO_STEPS, WARM_PSEUDO_STEPS = 200, 20
MARGIN, LOOSEST_STATE, LOOSEST_ADJOINT = 1e-4, 1e-7, 1e-6  # solves are this much finer than the gradient that is left


class Along(NamedTuple):
    """For a step: the Lagrangian's second derivative; and what the state's change would do to the objective if nothing
    cancelled, plus a little of the objective's size."""

    bend: float
    uncancelled: float


def sizes_of_entries(system: System, u: Array) -> Array:
    """Two rows: |uᵢ|, and its distance from the mean of its field, which no offset changes."""
    centred = u.copy()
    for field in system.by_field(centred):
        summed, count = total(system.comm, np.array([field.sum(), len(field)]))
        field -= summed / count
    return np.abs([u, centred])


class Solved(ABC):
    """The PDE solved at the controls `x`. `u` is the state, after the last step if there are steps.

    `outputs` are the objective and the constraints, in the user's units.
    """

    model: "Solver"
    system: Pde
    x: Array
    u: Array
    outputs: Array
    integrals: Array

    @property
    def objective(self) -> float:
        """The user's own, without any surcharge."""
        return float(self.outputs[0] - self.system.outputs.surcharge(self.integrals))

    @property
    def scales(self) -> Array:
        return self.model.scales

    @property
    def values(self) -> Array:
        return self.outputs / self.scales

    def mix(self, multipliers: Array) -> Array:
        """The Lagrangian's factor on each output."""
        return np.r_[1.0, multipliers] / self.scales

    @property
    @abstractmethod
    def gradients(self) -> Array:
        """Of `values`."""

    @property
    @abstractmethod
    def state_size(self) -> float: ...

    @property
    @abstractmethod
    def state_terms(self) -> Array:
        """For each output, Σ |∂output/∂uᵢ| · sizeᵢ, in a row for each of `sizes_of_entries`."""

    @abstractmethod
    def gram(self, steps: Array | None = None) -> Array:
        """The inner products of the changes of state, for columns of steps or for each control."""

    @abstractmethod
    def along(self, step: Array, multipliers: Array) -> Along:
        """The step is of natural size."""

    @abstractmethod
    def precisely_at(self, x: Array, tolerance: float) -> "Solved":
        """A full solve nearby."""


class Solver(ABC):
    """Makes full solves. `resolution` is a natural step's share of the state, and `finest` the accuracy that the
    tolerances need of an adjoint."""

    def __init__(self, system: Pde) -> None:
        self.system, self.scales = system, np.ones(1 + len(system.constraint_bounds[0]))
        self.resolution, self.finest = 1.0, TIGHT

    def start(self, x: Array | None = None, guess: Array | None = None) -> Solved:
        x = self.system.controls.start if x is None else x
        try:
            self.system.check_mesh(x)
            return self._cold(x, self.system.guess if guess is None else guess)
        except SolveError as error:
            advice = ". Give the state a better first guess, or start from other controls." * (str(error)[-1:] != "?")
            raise SolveError(f"the PDE cannot be solved at the starting point: {error}{advice}") from error

    def _tolerances(self, moved: float) -> tuple[float, float]:
        """For the state and the adjoints, after a step that changes this share of the state.

        What a step leaves of the gradient goes with the square of its length.
        """
        left = MARGIN * (moved / self.resolution) ** 2
        return min(max(left * self.resolution, TIGHT / 2), LOOSEST_STATE), min(max(left, self.finest), LOOSEST_ADJOINT)

    @abstractmethod
    def _cold(self, x: Array, guess: Array) -> Solved: ...

    @abstractmethod
    def polished(self, point: Solved, multipliers: Array) -> Solved:
        """The same point, with the state exact, and all gradients that count in the Lagrangian."""
