"""The reduced Hessian at one centre, with what is known of its error taken out.

Where a sweep over the whole mesh is cheap, probes correct it, and so does what the sample was last seen to miss. Where
a basis serves several centres, the full model's gradients there correct it, by the BFGS formula.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.base import Array
from fdrom.models.full.hessian import lifting_curvature
from fdrom.models.full.region_metric import Frame, between_controls
from fdrom.models.reduced.defect import MissedCurvature
from fdrom.models.reduced.equations import ReducedEquations
from fdrom.models.reduced.galerkin import Galerkin, Linearized
from fdrom.models.reduced.probes import Probes, exact_product


@dataclass(frozen=True)
class Correcting:
    # The curvature takes a sweep, and is kept within this share of a natural step, and of the multipliers.
    same_point: float = 0.01


CORRECTING = Correcting()


@dataclass(frozen=True)
class _Known:
    x: Array
    multipliers: float  # their summed sizes
    curvature: Array


@dataclass(frozen=True)
class _Probing:
    probes: Probes
    largest_error: float
    on_failure: Callable[[MissedCurvature], None]


class ReducedHessian:
    """`missed` is what the sample is known to miss, `secant` what the full gradients have shown, and `probed` what the
    probes have. All are between controls. `last` is that of the last centre, if this one has its basis."""

    def __init__(self, model: Galerkin, frame: Frame, multipliers: Array, last: "ReducedHessian | None" = None) -> None:
        point = model.point
        self.frame = frame
        self.missed: MissedCurvature | None = None
        self.secant: Array = np.zeros_like(frame.metric) if last is None else last.secant
        self.probed = np.zeros_like(frame.metric)
        self._model = model
        self._multipliers = multipliers
        self._factors = point.factors(multipliers)
        self._probing: _Probing | None = None
        self._known: _Known | None = None if last is None else last._known
        self._lifting = np.zeros_like(frame.metric)
        if not point.system.is_lifting_affine:
            # Each instant reads few of a signal's knots, and only those cost a difference. Whitened steps move all.
            steps = frame.basis if model.basis.is_single else np.diag(np.diag(frame.metric) ** -0.5)
            with point.system.counters.doing("Hessian"):
                curvature = lifting_curvature(point, point.lagrangian(multipliers).adjoint, steps)
            self._lifting = between_controls(curvature, np.linalg.inv(steps))

    def curvature(self, model: Galerkin, at: Linearized, factors: Array, multipliers: Array) -> Array:
        whole, summands = self._with_missed(self._sampled(model, at, factors, multipliers))
        return np.array([whole + self._lifting + self.secant + self.probed, summands])

    def _with_missed(self, sampled: Array) -> Array:
        return sampled if self.missed is None else self.missed.added_to(sampled, self.frame.basis)

    def _swept(self, model: Galerkin, at: Linearized, factors: Array, multipliers: Array) -> Array:
        weights = model.point.lagrange_weights(multipliers)
        return between_controls(model.curvature(at, factors, weights, self.frame.basis), self.frame.back)

    def _sampled(self, model: Galerkin, at: Linearized, factors: Array, multipliers: Array) -> Array:
        """The model's own curvature, or that from a point nearby."""
        x = model.point.x + at.delta
        size = float(np.abs(multipliers).sum())
        known = self._known
        if (
            known is None
            or np.linalg.norm(self.frame.back @ (x - known.x)) > CORRECTING.same_point
            or abs(size - known.multipliers) > CORRECTING.same_point * size
        ):
            known = _Known(x, size, self._swept(model, at, factors, multipliers))
            self._known = known
        return known.curvature

    def _at_the_centre(self) -> Array:
        return self._sampled(self._model, self._model.centre, self._factors, self._multipliers)

    def take(self, better: Array) -> MissedCurvature:
        """A curvature at the centre from more cells than the sample has."""
        self.missed = MissedCurvature(better, self._at_the_centre())
        self.probed = np.zeros_like(self.probed)
        self._probing = None
        return self.missed

    def use_whole_mesh_curvature(self) -> MissedCurvature:
        whole = Galerkin(ReducedEquations(self._model.basis, self._model.system.patch))
        return self.take(self._swept(whole, whole.centre, self._factors, self._multipliers))

    @property
    def is_probed(self) -> bool:
        return self._probing is not None

    def probe_the_steps(self, largest_error: float, on_failure: Callable[[MissedCurvature], None]) -> None:
        """From now on. Past that relative error, the whole mesh's serves, and `on_failure` is told."""
        steps = self.frame.basis
        sampled = steps.T @ self._with_missed(self._at_the_centre())[0] @ steps
        probes = Probes(sampled, exact_product(self._model.basis, self._factors, steps))
        self._probing = _Probing(probes, largest_error, on_failure)

    def is_mended_along(self, step: Array, tolerance: float) -> bool:
        """Whether a probe has changed it."""
        probing = self._probing
        if probing is None or not probing.probes.probe(self.frame.back @ step, tolerance):
            return False
        if probing.probes.error <= probing.largest_error:
            self.probed = between_controls(probing.probes.correction, self.frame.back)
        else:
            probing.on_failure(self.use_whole_mesh_curvature())
        return True
