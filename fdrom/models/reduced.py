"""The local model of `rom`: the Galerkin projection on every cell. Those of `eqp` build on it."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fdrom.base import Array, Options, SolveError
from fdrom.models.exact import Frame, Predicting
from fdrom.models.excursion import Excursion, Visit
from fdrom.models.full import FullPoint
from fdrom.models.galerkin import Galerkin, Linearization
from fdrom.models.sample import Sample
from fdrom.models.scaling import Scaling
from fdrom.models.snapshots import BasisVectors, Snapshots
from fdrom.optimize.protocol import Demand, Estimate, Quadratic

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

    def __init__(self, kept: Reduction, point: FullPoint, demand: Demand, vectors: BasisVectors) -> None:
        self.point, self.demand, self.options, self.sample = point, demand, kept.options.reduction, kept.sample
        self.system, self.counters = point.system, point.counters
        self.factors, self.scaling = point.mix(demand.multipliers) @ point.slopes, kept.scaling
        kept.snapshots.enter(demand.major)
        self.basis, self.linear = kept.snapshots.project(point, self.factors, vectors)
        self.basis_size, self.origin = self.linear.size, (np.zeros(self.linear.size), np.zeros(len(point.x)))
        states = self.basis @ self.linear.sensitivities + point.forcing[0]
        self.frame = Frame(point, states, kept.scaling, kept.options)
        centre = Visit(point.x, self.origin[0], point.u, np.zeros(len(point.u)), 0.0, point.integrals)
        sampled, linear = partial(self.sample.model, point), self.linear
        self.excursion = Excursion(self.system, point, kept.scaling, sampled, self.basis, linear, linear, centre)
        self._first_excursion = self.excursion
        self._lifting = self.frame.basis.T @ point.lifting_curvature(self.frame.basis, self.factors)
        linear, self.curvature = self._at_the_centre()
        self.quadratic = self._quadratic(point.x, linear.integrals, linear, self.curvature, demand.multipliers)

    def _at_the_centre(self) -> tuple[Linearization, Array]:
        """The first and the second derivatives."""
        return self.linear, self._curvature_of(self.whole)

    @property
    def sampled_fraction(self) -> float:  # type: ignore[override]
        return self.sample.fraction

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
        return self.frame.quadratic(self.point, x, integrals, linear.gradients, complete, multipliers)

    def estimate(self, x: Array) -> Estimate:
        visit = self.excursion.visit(x)
        return self.judge(x, visit.integrals, visit.residual)

    def predict(self, x: Array) -> Array:
        return self.excursion.visit(x).u

    def rewind(self) -> None:
        self.excursion = self._first_excursion

    def recentre(self, x: Array, multipliers: Array) -> Quadratic | None:
        mix, expand = self.point.mix(multipliers), self.point.expand
        try:
            self.excursion = there = self.excursion.recentred(x, mix @ expand(self.excursion.visit(x).integrals)[1])
            assert there.model is not None
            guide, linear, factors = there.guide, there.linear, mix @ expand(there.guide.integrals)[1]
            curvature = there.model.curvature(guide.y, x - self.point.x, linear, factors, self.frame.basis)
            model = self._quadratic(x, guide.integrals, linear, self._corrected(curvature), multipliers)
            objective = model.gradients[0] + (there.gradient(factors) - factors @ linear.gradients)
        except SolveError as error:
            logger.debug("No further reduced step, as %s.", error)
            return None
        model = replace(model, gradients=np.vstack([objective, model.gradients[1:]]))
        return model if np.isfinite(np.r_[model.values, model.gradients.ravel()]).all() else None
