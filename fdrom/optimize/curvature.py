"""Convex stand-ins for an indefinite Hessian. Far from the optimum, negative curvature leads to ruinous steps."""

from collections.abc import Callable

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import Spread

NOISE, LARGEST_NOISY = 1e-8, 1e3  # of the largest eigenvalue, which counts only up to the second
ALIKE = 1e-2  # the least ratio of the two Hessians' smallest eigenvalues


def is_convex(hessian: Array) -> bool:
    """Whether no eigenvalue is negative beyond the noise of a differenced Hessian."""
    eigenvalues = np.linalg.eigvalsh(hessian)
    return bool(eigenvalues.min(initial=0.0) >= -NOISE * min(np.abs(eigenvalues).max(initial=0.0), LARGEST_NOISY))


def convex_stand_in(hessian: Array, gauss_newton: Array | None) -> Array:
    """The Gauss-Newton Hessian if it is convex and of a like size; else the Hessian with its signs flipped."""
    eigenvalues, vectors = np.linalg.eigh(hessian)
    if gauss_newton is not None:
        least = np.linalg.eigvalsh(gauss_newton)[0]
        if least > ALIKE * np.abs(eigenvalues).min() and least > 0:
            return gauss_newton
    return (vectors * np.abs(eigenvalues)) @ vectors.T


class CurvatureWatch:
    """A Hessian-vector product that notes negative curvature which the constraints' penalty does not make up for."""

    def __init__(self, product: Callable[[Array], Array], rows: Array, penalty: float, spread: Spread) -> None:
        self.product, self.rows, self.penalty, self.dot, self.found_negative = product, rows, penalty, spread.dot, False

    def __call__(self, vector: Array) -> Array:
        bent = self.product(vector)
        self.found_negative |= bool(
            self.dot(vector, bent) + self.penalty * np.sum(self.dot(self.rows, vector) ** 2) < 0
        )
        return bent
