"""The BFGS update of a Hessian, from the change in the gradient over a step."""

from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import WHOLE, ControlLayout


@dataclass(frozen=True)
class SecantTuning:
    least_kept: float = 0.2  # of the curvature along the step, which keeps the Hessian convex; Powell's own value


TUNING = SecantTuning()


def bfgs_update(step: Array, expected: Array, found: Array, spread: ControlLayout = WHOLE) -> tuple[Array, Array]:
    """Rows r and signs, for which Σ sign · r rᵀ is to be added. `expected` is the Hessian times the step.

    There are none if the Hessian does not curve upward along the step.
    """
    curvature = spread.dot(step, expected)
    if not curvature > 0 or not spread.is_finite(found):
        return np.zeros((0, len(step))), np.zeros(0)
    secant = spread.dot(step, found)
    if secant < TUNING.least_kept * curvature:
        found = expected + (1 - TUNING.least_kept) * curvature / (curvature - secant) * (found - expected)
        secant = spread.dot(step, found)
    return np.array([found / np.sqrt(secant), expected / np.sqrt(curvature)]), np.array([1.0, -1.0])
