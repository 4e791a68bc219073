"""The local model of `rom`: the Galerkin projection on every cell. Those of `eqp` build on it."""

import logging
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fdrom.base import Array, Options, SolveError
from fdrom.models.full import indicator
from fdrom.models.full.frame import FirstOrder, Frame, between_controls, quadratic
from fdrom.models.full.hessian import lifting_curvature
from fdrom.models.full.local import Predicting
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced.galerkin import Galerkin, Linearization
from fdrom.models.reduced.iterate import ReducedIterate, Visit
from fdrom.models.reduced.sample import Sample
from fdrom.models.reduced.snapshots import BasisVectors, Snapshots
from fdrom.optimize.protocol import Accuracy, Estimate
from fdrom.optimize.quadratic import Quadratic
from fdrom.pde.trajectory import Guide

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class Reduction:
    """What is kept from centre to centre."""

    snapshots: Snapshots
    sample: Sample
    scaling: Scaling
    options: Options


class ReducedLocal(Predicting):
    """All curvatures here are between the frame's whitened steps."""

    resolution = 1e-4  # the reduced model's own error is seldom less

    def __init__(self, kept: Reduction, point: FullPoint, accuracy: Accuracy, vectors: BasisVectors) -> None:
        self.point = point
        self.accuracy = accuracy
        self.options = kept.options.reduction
        self.most_steps = self.options.steps
        self.sample = kept.sample
        self.scaling = kept.scaling
        self.counters = point.step.counters
        lagrangian = point.lagrangian(accuracy.multipliers)
        self.factors = lagrangian.factors
        kept.snapshots.enter(accuracy.major)
        self.basis, self.linear = kept.snapshots.project(point, self.factors, vectors)
        self.basis_size = self.linear.size
        self.origin = (np.zeros(self.linear.size), np.zeros(len(point.x)))
        states = self.basis @ self.linear.sensitivities + point.last.forcing[0]
        self.frame = Frame(point, point.solve.gram([(1, states)]), kept.scaling, kept.options)
        centre = Visit(point.x, self.origin[0], point.u, np.zeros(len(point.u)), 0.0, point.integrals)
        sampled = partial(self.sample.model, point)
        linear = self.linear
        self.iterate = ReducedIterate(point.step, point, kept.scaling, sampled, self.basis, linear, linear, centre)
        self._lifting = lifting_curvature(point, lagrangian.adjoint, self.frame.basis)
        linear, self.curvature = self._at_the_centre()
        super().__init__(
            point, self._quadratic(point.x, linear.integrals, linear, self.curvature, accuracy.multipliers)
        )

    def _at_the_centre(self) -> tuple[Linearization, Array]:
        """The first and the second derivatives."""
        return self.linear, self._curvature_of(self.whole)

    @property
    def sampled_fraction(self) -> float:  # type: ignore[override]
        return self.sample.fraction

    @property
    def reduced(self) -> "ReducedLocal":
        return self

    @cached_property
    def whole(self) -> Galerkin:
        return Galerkin(self.point, self.basis, self.sample.whole_mesh)

    def _sampled(self) -> Galerkin:
        return self.sample.model(self.point, self.basis, self.linear)

    def _curvature_of(self, model: Galerkin) -> Array:
        return model.curvature(*self.origin, self.linear, self.factors, self.frame.basis)

    def _corrected(self, curvature: Array) -> Array:
        """A curvature from the sample, with what is known of its error taken out."""
        return curvature

    def _quadratic(
        self, x: Array, integrals: Array, linear: Linearization, curvature: Array, multipliers: Array
    ) -> Quadratic:
        complete = np.array([curvature[0] + self._lifting, curvature[1]])
        first = FirstOrder.of(self.point)._replace(x=x, integrals=integrals, gradients=linear.gradients)
        return quadratic(self.point, first, between_controls(complete, self.frame.back), self.frame.metric, multipliers)

    def estimate(self, x: Array) -> Estimate:
        visit = self.iterate.visit(x)
        values = self.system.outputs.expand(visit.integrals)[0] / self.point.scales
        return Estimate(values, indicator.of_one_instant(self.point.last, x - self.point.x, visit.residual))

    def predict(self, x: Array) -> Guide:
        u = self.iterate.visit(x).u
        return lambda _: u

    def recentred(self, x: Array, multipliers: Array) -> "ReducedLocal | None":
        weights = self.point.lagrange_weights(multipliers)
        expand = self.point.step.outputs.expand
        try:
            there = self.iterate.recentred(x, weights @ expand(self.iterate.visit(x).integrals)[1])
            assert there.model is not None
            guide = there.guide
            linear = there.linear
            factors = weights @ expand(there.guide.integrals)[1]
            curvature = there.model.curvature(guide.y, x - self.point.x, linear, factors, self.frame.basis)
            model = self._quadratic(x, guide.integrals, linear, self._corrected(curvature), multipliers)
            objective = model.gradients[0] + (there.gradient(factors) - factors @ linear.gradients)
        except SolveError as error:
            logger.debug("No further reduced step, as %s.", error)
            return None
        model = replace(model, gradients=np.vstack([objective, model.gradients[1:]]))
        if not np.isfinite(np.r_[model.values, model.gradients.ravel()]).all():
            return None
        moved = copy(self)
        moved.iterate = there
        moved.expansion = model
        return moved
