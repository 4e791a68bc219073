"""The BFGS update of a Hessian, from the change in the gradient over a step."""

from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array


@dataclass(frozen=True)
class SecantTuning:
    least_kept: float = 0.2  # of the curvature along the step, which keeps the Hessian convex; Powell's own value


TUNING = SecantTuning()


def bfgs_update(step: Array, expected: Array, found: Array) -> tuple[Array, Array]:
    """Rows r and signs, for which Σ sign · r rᵀ is to be added. `expected` is the Hessian times the step.

    There are none if the Hessian does not curve upward along the step.
    """
    curvature = step @ expected
    if not curvature > 0 or not np.isfinite(found).all():
        return np.zeros((0, len(step))), np.zeros(0)
    if step @ found < TUNING.least_kept * curvature:
        found = expected + (1 - TUNING.least_kept) * curvature / (curvature - step @ found) * (found - expected)
    return np.array([found / np.sqrt(step @ found), expected / np.sqrt(curvature)]), np.array([1.0, -1.0])
