"""Convex stand-ins for an indefinite matrix. Far from the optimum, negative curvature leads to ruinous steps."""

from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF


@dataclass(frozen=True)
class ConvexityTuning:
    alike: float = 1e-2  # a Gauss-Newton Hessian whose least curvature is a smaller share gives far too long a step


TUNING = ConvexityTuning()


def is_convex(hessian: Array, penalty: Array | float = 0.0) -> bool:
    """Whether no eigenvalue of the sum is negative beyond the noise of a differenced Hessian. A penalty's is exact."""
    eigenvalues = np.linalg.eigvalsh(hessian + penalty)
    noise = HALF_PRECISION * np.abs(np.linalg.eigvalsh(hessian) if np.ndim(penalty) else eigenvalues).max(initial=0.0)
    return bool(eigenvalues.min(initial=0.0) >= -max(noise, ROUND_OFF * eigenvalues.max(initial=0.0)))


def convex_stand_in(hessian: Array, gauss_newton: Array | None) -> Array:
    """The Gauss-Newton Hessian if it is convex and of a like size; else the Hessian with its signs flipped."""
    eigenvalues, vectors = np.linalg.eigh(hessian)
    if gauss_newton is not None and np.linalg.eigvalsh(gauss_newton)[0] > TUNING.alike * np.abs(eigenvalues).min():
        return gauss_newton
    return (vectors * np.abs(eigenvalues)) @ vectors.T
