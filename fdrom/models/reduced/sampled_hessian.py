"""Two corrections that make a Hessian from sampled cells nearly as good as the exact one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.base import Array


@dataclass(frozen=True)
class Probing:
    most: int = 6  # at one centre; each is a sweep over the whole mesh
    step_errors: tuple[float, float] = (1e-4, 1e-2)  # the range of the relative error in a step at which probing ends
    flat: float = 1e-4  # an error is relative to no less curvature than this


PROBING = Probing()


class Defect:
    """What a sample missed of `curvature.summed` where it was trained, to be added back while it is in use.

    The residual's part goes with the adjoint, which may shrink by orders of magnitude in one step. So each part's
    defect is scaled by how much of that part the sample still sees.
    """

    def __init__(self, exact: Array, sampled: Array, back: Array) -> None:
        self.missed, self.seen = (back.T @ _parts(curvature) @ back for curvature in (exact - sampled, sampled))

    def added_to(self, sampled: Array, steps: Array) -> Array:
        missed = steps.T @ self.missed @ steps
        seen = steps.T @ self.seen @ steps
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
        self.sampled = (sampled + sampled.T) / 2
        self.exact_product = exact_product
        self.correction = np.zeros_like(sampled)
        self.directions = np.zeros((len(sampled), 0))
        self.error = 0.0

    def probe(self, step: Array, tolerance: float) -> bool:
        """Extend the correction to a step, if the product with it may be off by `tolerance`; say whether it was."""
        allowed = np.clip(
            tolerance / max(float(np.linalg.norm(self.sampled @ step)), tolerance, 1e-300), *PROBING.step_errors
        )
        new = step - self.directions @ (step @ self.directions)
        size = np.linalg.norm(new)
        count = self.directions.shape[1]
        if count >= PROBING.most or size * (self.error if count else 1.0) <= allowed * np.linalg.norm(step):
            return False
        new /= size
        exact = self.exact_product(new)
        if not np.isfinite(exact).all():
            return False
        miss = exact - (self.sampled + self.correction) @ new
        self.error = max(float(np.linalg.norm(miss) / max(float(np.linalg.norm(exact)), PROBING.flat)), self.error)
        self.correction += np.outer(miss, new) + np.outer(new, miss) - (miss @ new) * np.outer(new, new)
        self.directions = np.column_stack([self.directions, new])
        return True
