"""Two corrections that make a Hessian from sampled cells nearly as good as the exact one."""

from collections.abc import Callable

import numpy as np

from fdrom.base import Array

MOST_PROBES = 6
STEP_ERRORS = (1e-4, 1e-2)  # the range of the relative error in a step at which probing ends
FLAT = 1e-4  # an error is relative to no less curvature than this


class Defect:
    """What a sample missed of `curvature.summed` where it was trained, to be added back while it is in use.

    The residual's part goes with the adjoint, which may shrink by orders of magnitude in one step. So each part's
    defect is scaled by how much of that part the sample still sees.
    """

    def __init__(self, exact: Array, sampled: Array, back: Array) -> None:
        self.missed, self.seen = (back.T @ _parts(curvature) @ back for curvature in (exact - sampled, sampled))

    def added_to(self, sampled: Array, steps: Array) -> Array:
        missed, seen = steps.T @ self.missed @ steps, steps.T @ self.seen @ steps
        shares = (_parts(sampled) * seen).sum(axis=(1, 2)) / ((seen * seen).sum(axis=(1, 2)) + 1e-300)
        residual, functionals = np.clip(shares, -2, 2)[:, None, None] * missed
        return sampled + np.array([residual + functionals, functionals])


def _parts(curvature: Array) -> Array:
    return np.array([curvature[0] - curvature[1], curvature[1]])


class Probes:
    """A symmetric `correction` that makes a sampled Hessian exact along the steps that it proposes.

    All is in whitened controls. `error` is the largest relative one that a probe has found.
    """

    def __init__(self, sampled: Array, exact_product: Callable[[Array], Array]) -> None:
        self.sampled, self.exact_product = (sampled + sampled.T) / 2, exact_product
        self.correction, self.directions, self.error = np.zeros_like(sampled), np.zeros((len(sampled), 0)), 0.0

    def probe(self, step: Array, tolerance: float) -> bool:
        """Extend the correction to a step, if the product with it may be off by `tolerance`; say whether it was."""
        allowed = np.clip(tolerance / max(float(np.linalg.norm(self.sampled @ step)), tolerance, 1e-300), *STEP_ERRORS)
        new = step - self.directions @ (step @ self.directions)
        size, count = np.linalg.norm(new), self.directions.shape[1]
        if count >= MOST_PROBES or size * (self.error if count else 1.0) <= allowed * np.linalg.norm(step):
            return False
        new /= size
        exact = self.exact_product(new)
        if not np.isfinite(exact).all():
            return False
        miss = exact - (self.sampled + self.correction) @ new
        self.error = max(float(np.linalg.norm(miss) / max(float(np.linalg.norm(exact)), FLAT)), self.error)
        self.correction += np.outer(miss, new) + np.outer(new, miss) - (miss @ new) * np.outer(new, new)
        self.directions = np.column_stack([self.directions, new])
        return True
