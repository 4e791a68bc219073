"""The bounds on the controls and on the constraints.

`values` are the scaled objective followed by the scaled constraints, and `gradients` has a row for each.
"""

from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import WHOLE, ControlLayout
from fdrom.optimize.projection import Polytope


@dataclass(frozen=True)
class Limits:
    """Bounds on the controls (`lower`, `upper`) and on the constraints' values (`floor`, `ceiling`).

    `spread` says how the ranks hold the controls. With few of them, each rank has all.
    """

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    spread: ControlLayout = WHOLE

    def excess(self, values: Array) -> Array:
        """How far each constraint is above its ceiling (positive) or below its floor (negative)."""
        return values[1:] - np.clip(values[1:], self.floor, self.ceiling)

    def infeasibility(self, values: Array) -> float:
        return float(np.linalg.norm(self.excess(values)))

    def free(self, x: Array, gradient: Array) -> Array:
        """Which controls no bound keeps from going downhill."""
        return ~(((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0)))

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def linearized(self, x: Array, values: Array, gradients: Array) -> Polytope:
        """The steps from `x` that meet the bounds, and the constraints to first order."""
        low = self.floor - values[1:]
        high = self.ceiling - values[1:]
        return Polytope(self.lower - x, self.upper - x, gradients[1:], low, high, self.spread)

    def box(self, x: Array) -> Polytope:
        """The steps from `x` that meet the controls' bounds."""
        return Polytope(self.lower - x, self.upper - x, np.zeros((0, len(x))), np.zeros(0), np.zeros(0), self.spread)
