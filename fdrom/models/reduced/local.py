"""The Galerkin model behind the optimizers' protocol: a quadratic, estimates, and inner iterations."""

import logging
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from fdrom.base import Array, ReductionOptions, SolveError
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.local import Predicting
from fdrom.models.full.region_metric import FirstOrder, quadratic
from fdrom.models.reduced.iterate import Iterate
from fdrom.models.reduced.pool import sampled_fraction
from fdrom.models.reduced.reduced_hessian import ReducedHessian
from fdrom.optimize.dense_hessian import DenseHessian
from fdrom.optimize.protocol import Estimate
from fdrom.optimize.quadratic import Hessian, Quadratic
from fdrom.pde.trajectory import Guide

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class Trusting:
    """A rough model soon gains only in its own eyes, and further inner iterations then lose what the first have won."""

    rough: float = 0.02  # the relative error of its tangents
    rough_steps: int = 2


TRUSTING = Trusting()


class ReducedLocal(Predicting):
    """`miss` is the relative error of the model's tangents."""

    def __init__(
        self, iterate: Iterate, hessian: ReducedHessian, multipliers: Array, miss: float, options: ReductionOptions
    ) -> None:
        model = iterate.model
        self.point = model.point
        self.iterate = iterate
        self.hessian = hessian
        self.multipliers = multipliers
        self.miss = miss
        self.resolution = max(PRECISION.tangent, miss)
        self.most_steps = TRUSTING.rough_steps if miss > TRUSTING.rough else options.steps
        self.basis_size = model.size
        self.sampled_fraction = sampled_fraction(model.point.step, model.equations.patch)
        super().__init__(model.point, self._expanded())

    @property
    def reduced(self) -> "ReducedLocal":
        return self

    @property
    def quadratic(self) -> Quadratic:
        """Only the centre's Hessian is probed."""
        if not self.hessian.is_probed or self.iterate.guide.x is not self.point.x:
            return self.expansion
        assert isinstance(self.expansion.hessian, DenseHessian)
        return replace(self.expansion, hessian=replace(self.expansion.hessian, refinement=self._refined))

    def _factors(self) -> Array:
        point = self.point
        weights = point.lagrange_weights(self.multipliers)[point.time_integrals.whole]
        return weights @ point.system.outputs.expand(self.iterate.guide.integrals)[1]

    def _uncorrected_quadratic(self) -> Quadratic:
        """About the iterate's guide, with the sample's values and gradients."""
        guide = self.iterate.guide
        linear = self.iterate.linear
        first = FirstOrder(guide.x, guide.integrals, linear.gradients, guide.stepwise, linear.step_gradients)
        curvature = self.hessian.curvature(self.iterate.model, linear, self._factors(), self.multipliers)
        return quadratic(self.point, first, curvature, self.hessian.frame.metric, self.multipliers)

    def _expanded(self) -> Quadratic:
        """The corrections are the Lagrangian's, and go to the objective."""
        guide = self.iterate.guide
        linear = self.iterate.linear
        model = self._uncorrected_quadratic()
        factors = self._factors()
        model.values[0] += self._secant_value(guide.x)
        model.gradients[0] += self.hessian.secant @ linear.delta
        model.gradients[0] += self.iterate.gradient(factors) - factors @ linear.gradients
        return model

    def _secant_value(self, x: Array) -> float:
        delta = x - self.point.x
        return delta @ self.hessian.secant @ delta / 2

    def estimate(self, x: Array) -> Estimate | None:
        point = self.point
        self.system.check_mesh(x)
        judged = self.iterate.judged(x)
        if judged is None:
            return None
        visit, indicator = judged
        whole = self.system.priors.added(self.system.outputs.expand(visit.integrals)[0], x)
        values = point.time_integrals.joined(whole, visit.stepwise) / point.scales
        values[0] += self._secant_value(x)
        return Estimate(values, indicator)

    def predict(self, x: Array) -> Guide:
        return self.iterate.states(x)

    def recentred(self, x: Array, multipliers: Array) -> "ReducedLocal | None":
        moved = copy(self)
        moved.multipliers = multipliers
        try:
            moved.iterate = self.iterate.recentred(x, self.point.lagrange_weights(multipliers))
            moved.expansion = moved._expanded()
        except SolveError as error:
            logger.debug("No further reduced step, as %s.", error)
            return None
        model = moved.expansion
        return moved if np.isfinite(np.r_[model.values, model.gradients.ravel()]).all() else None

    def _refined(self, step: Array, tolerance: float) -> Hessian | None:
        if not self.hessian.is_mended_along(step, tolerance):
            return None
        self.expansion = replace(self.expansion, hessian=self._uncorrected_quadratic().hessian)
        return self.quadratic.hessian
