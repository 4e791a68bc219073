"""The BFGS update of a Hessian, from the change in the gradient over a step."""

import numpy as np

from fdrom.arrays import Array

LEAST_BEND = 0.2  # Powell's damping: along the step, an update keeps this share of the curvature


def bfgs_update(step: Array, expected: Array, found: Array) -> tuple[Array, Array]:
    """Rows r and signs, for which Σ sign · r rᵀ is to be added. `expected` is the Hessian times the step.

    There are none if the Hessian does not curve upward along the step.
    """
    if not (bend := step @ expected) > 0 or not np.isfinite(found).all():
        return np.zeros((0, len(step))), np.zeros(0)
    if step @ found < LEAST_BEND * bend:
        found = expected + (1 - LEAST_BEND) * bend / (bend - step @ found) * (found - expected)
    return np.array([found / np.sqrt(step @ found), expected / np.sqrt(bend)]), np.array([1.0, -1.0])
