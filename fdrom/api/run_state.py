"""An optimization at an accepted step, as a checkpoint keeps it."""

from dataclasses import dataclass, field

import numpy as np

from fdrom.api.history import Iteration
from fdrom.base import Array, InputError, norm
from fdrom.base.rounding import ROUND_OFF
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling
from fdrom.optimize.limits import Limits
from fdrom.optimize.state import OptimizerState

CHANGED = "the problem is not the one that the checkpoint was written for"


@dataclass(frozen=True)
class Sameness:
    """The relative difference that an inexact solve does not explain."""

    state: float = 1e-5  # a stored state may be as rough as a long step allows; its adjoint has corrected the values


SAMENESS = Sameness()


@dataclass
class Snapshot:
    """All that is needed to go on from an accepted step. `u` and `x` are as this rank holds them."""

    x: Array
    u: Array
    scaling: Scaling
    optimizer: OptimizerState
    history: list[Iteration]
    counts: dict[str, int]
    times: dict[str, float] = field(default_factory=dict)

    def refuse_another_problem(self, point: FullPoint, limits: Limits) -> None:
        """`point` is the present problem's solution at this snapshot's controls."""
        if difference := self._difference(point, limits):
            raise InputError(f"{CHANGED}: {difference}. Undo the change, or start again with `fdrom run --force`")

    def _difference(self, point: FullPoint, limits: Limits) -> str:
        slack = ROUND_OFF * np.abs(self.x)
        if not self.optimizer.is_reduced and (difference := self._difference_of_values(point, limits)):
            return difference
        if limits.spread.any((self.x + slack < limits.lower) | (self.x - slack > limits.upper)):
            return "the controls' bounds have changed, and the stored controls lie outside them"
        return ""

    def _difference_of_values(self, point: FullPoint, limits: Limits) -> str:
        last = self.history[-1]
        sizes = self.scaling.scales + np.abs(point.outputs)
        moved, size = norm(point.system.comm, np.column_stack([point.u - self.u, self.u]))
        if moved > SAMENESS.state * size:
            return "the equations or their data have changed, and the stored state no longer solves them"
        if abs(point.objective - last.objective) > PRECISION.loosest * sizes[0]:
            return f"the objective has changed, from {last.objective:.8g} to {point.objective:.8g}"
        violation = np.abs(limits.excess(point.exact_outputs)).max(initial=0.0)
        if abs(violation - last.violation) > PRECISION.loosest * sizes[1:].max(initial=0.0):
            return "the constraints have changed"
        return ""
