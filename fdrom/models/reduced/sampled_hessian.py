"""The reduced Hessian at one centre, with what is known of its error taken out.

Where a sweep over the whole mesh is cheap, *probes* make it exact along the steps that it proposes. Where a basis
serves several centres, the full model's gradients there correct it, by the BFGS formula.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from fdrom.base import Array
from fdrom.base.rounding import TINY
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.frame import Frame, between_controls
from fdrom.models.full.hessian import lifting_curvature
from fdrom.models.reduced.basis import ReducedBasis
from fdrom.models.reduced.enrichment import swept_gradient
from fdrom.models.reduced.galerkin import Galerkin, Linearized

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class Correcting:
    probes: int = 6  # at one centre; each is a sweep over the whole mesh
    # The range of the relative error in a step at which probing ends. The first is a difference's own error.
    step_errors: tuple[float, float] = (1e-4, 1e-2)
    # The curvature takes a sweep, and is kept within this share of a natural step, and of the multipliers.
    same_point: float = 0.01


CORRECTING = Correcting()


@dataclass(frozen=True)
class _Known:
    x: Array
    multipliers: float  # their summed sizes
    curvature: Array


class ReducedHessian:
    """`secant` is what the full gradients have shown, and `probed` what the whole mesh has. All are between controls.

    `last` is that of the last centre, if this one has its basis.
    """

    def __init__(self, model: Galerkin, frame: Frame, multipliers: Array, last: "ReducedHessian | None" = None) -> None:
        point = model.point
        self.frame = frame
        self.secant: Array = np.zeros_like(frame.metric) if last is None else last.secant
        self.probed = np.zeros_like(frame.metric)
        self._known: _Known | None = None if last is None else last._known
        self._lifting = np.zeros_like(frame.metric)
        if not point.system.is_lifting_affine:
            curvature = lifting_curvature(point, point.lagrangian(multipliers).adjoint, frame.basis)
            self._lifting = between_controls(curvature, frame.back)

    def sampled(self, model: Galerkin, at: Linearized, factors: Array, multipliers: Array) -> Array:
        """The model's own curvature."""
        weights = model.point.lagrange_weights(multipliers)
        return between_controls(model.curvature(at, factors, weights, self.frame.basis), self.frame.back)

    def curvature(self, model: Galerkin, at: Linearized, factors: Array, multipliers: Array) -> Array:
        x = model.point.x + at.delta
        size = float(np.abs(multipliers).sum())
        known = self._known
        if (
            known is None
            or np.linalg.norm(self.frame.back @ (x - known.x)) > CORRECTING.same_point
            or abs(size - known.multipliers) > CORRECTING.same_point * size
        ):
            known = self._known = _Known(x, size, self.sampled(model, at, factors, multipliers))
        whole, summands = known.curvature
        return np.array([whole + self._lifting + self.secant + self.probed, summands])

    def without_corrections(self, curvature: Array) -> Array:
        """The Lagrangian's, between whitened steps, as a sweep over the cells would find it."""
        return self.frame.basis.T @ (curvature[0] - self._lifting - self.secant - self.probed) @ self.frame.basis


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
        allowed = np.clip(relative, *CORRECTING.step_errors)
        new = step - self.directions @ (step @ self.directions)
        size = np.linalg.norm(new)
        count = self.directions.shape[1]
        if count >= CORRECTING.probes or size * (self.error if count else 1.0) <= allowed * np.linalg.norm(step):
            return False
        new /= size
        exact = self.exact_product(new)
        if not np.isfinite(exact).all():
            return False
        miss = exact - (self.sampled + self.correction) @ new
        resolved = max(float(np.linalg.norm(exact)), CORRECTING.step_errors[0])
        self.error = max(float(np.linalg.norm(miss)) / resolved, self.error)
        self.correction += np.outer(miss, new) + np.outer(new, miss) - (miss @ new) * np.outer(new, new)
        self.directions = np.column_stack([self.directions, new])
        logger.debug("The sampled Hessian is off by %.2g.", self.error)
        return True
