"""Probes: products with the true Hessian of one instant, which make a sampled one exact along the steps it proposes."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from fdrom.base import Array
from fdrom.base.rounding import TINY
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.reduced.basis import ReducedBasis
from fdrom.models.reduced.enrichment import swept_gradient
from fdrom.models.reduced.quadrature_rows import ROWS

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class ProbeRules:
    most: int = 6  # at one centre; each is a sweep over the whole mesh
    step_error: float = 1e-2  # relative; probing ends below it, unless the optimizer asks for less


PROBES = ProbeRules()


def exact_product(basis: ReducedBasis, factors: Array, steps: Array) -> Callable[[Array], Array]:
    """The Lagrangian's curvature between `steps` at a single instant, times a vector. Each is one sweep."""
    point = basis.point
    assert basis.projection is not None
    sensitivities = basis.projection.sensitivities

    def gradient(delta: Array) -> Array:
        u = basis.state(1, sensitivities @ delta, delta)
        values = point.step.values(u, point.x + delta, point.last_adjoints @ factors)
        return swept_gradient(basis, values, point.x, factors, sensitivities) @ steps

    centre = cache(lambda: gradient(np.zeros(len(point.x))))

    def product(vector: Array) -> Array:
        with point.step.counters.doing("Hessian"):
            return (gradient(PRECISION.difference * steps @ vector) - centre()) / PRECISION.difference

    return product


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
        relative = tolerance / max(float(np.linalg.norm(self.sampled @ step)), TINY)
        allowed = np.clip(relative, PRECISION.tangent, PROBES.step_error)  # the tangents limit any Hessian
        new = step - self.directions @ (step @ self.directions)
        size = np.linalg.norm(new)
        count = self.directions.shape[1]
        if count >= PROBES.most or size * (self.error if count else 1.0) <= allowed * np.linalg.norm(step):
            return False
        new /= size
        exact = self.exact_product(new)
        if not np.isfinite(exact).all():
            return False
        miss = exact - (self.sampled + self.correction) @ new
        resolved = max(float(np.linalg.norm(exact)), ROWS.least_curvature)
        self.error = max(float(np.linalg.norm(miss)) / resolved, self.error)
        self.correction += np.outer(miss, new) + np.outer(new, miss) - (miss @ new) * np.outer(new, new)
        self.directions = np.column_stack([self.directions, new])
        logger.debug("The sampled Hessian is off by %.2g.", self.error)
        return True
