"""The reduced trajectory behind the optimizers' protocol."""

import logging
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fdrom.base import Array, Options, SolveError
from fdrom.models.full.frame import FirstOrder, quadratic
from fdrom.models.full.local import Predicting
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced.pool import sampled_fraction
from fdrom.models.reduced.timed.reduced import Linearized, ReducedTrajectory
from fdrom.optimize.quadratic import Quadratic
from fdrom.optimize.secant import bfgs_update
from fdrom.pde.trajectory import Guide

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class Trusting:
    remembered: int = 3  # earlier solves, as a step, its correction and its prediction ask for the same
    finest_gain: float = 1e-4  # the reduced model's own error is seldom less
    rough: float = 0.02  # a model whose tangents are this far off
    rough_steps: int = 2  # gains only in its own eyes after so many inner iterations
    same_point: float = 0.01  # the curvature, which takes a sweep, is kept within such a natural step,
    same_multipliers: float = 0.1  # and such a relative change in the multipliers


TRUSTING = Trusting()


class Hessians:
    """What is known of the second derivatives for as long as one basis and sample serve.

    `correction` is what the full model's gradients have shown the reduced Hessian to miss.
    """

    def __init__(self, count: int) -> None:
        self.correction = np.zeros((count, count))
        self._known: tuple[Array, float, Array] | None = None

    def curvature(self, x: Array, multipliers: Array, metric: Array, compute: Callable[[], Array]) -> Array:
        size = float(np.abs(multipliers).sum())
        if self._known is not None:
            there, known_size, curvature = self._known
            if (x - there) @ metric @ (x - there) <= TRUSTING.same_point**2 and abs(
                size - known_size
            ) <= TRUSTING.same_multipliers * size:
                return curvature
        self._known = (x, size, compute())
        return self._known[2]

    def learn(self, last: "TimedLocal", point: FullPoint, multipliers: Array) -> None:
        """`point` is where the last model's step has led."""
        model = last.quadratic
        step = point.x - last.point.x
        missed = np.r_[1.0, multipliers] @ (point.gradients - model.gradients) - model.hessian.times(point.x - model.x)
        expected = model.hessian.times(step)
        rows, signs = bfgs_update(step, expected, expected + missed)
        self.correction = self.correction + (signs * rows.T) @ rows


class TimedLocal(Predicting):
    """`guide` is its own reduced centre, from which reduced solves start.

    `miss` is the relative error of the model's tangents. Further steps on a rough model gain only in its own eyes.
    """

    def __init__(
        self,
        model: ReducedTrajectory,
        miss: float,
        hessians: Hessians,
        scaling: Scaling,
        options: Options,
        multipliers: Array,
    ) -> None:
        self.miss = miss
        self.resolution = max(TRUSTING.finest_gain, miss)
        self.most_steps = TRUSTING.rough_steps if miss > TRUSTING.rough else options.reduction.steps
        self.model = model
        self.hessians = hessians
        self.scaling = scaling
        self.guide = model.centre
        self.point = model.point
        self.system = model.system
        point = model.point
        patch = model.rows.patch
        self.basis_size = model.size
        self.metric = scaling.region_metric(model.centre.gram, options)
        self.sampled_fraction = sampled_fraction(point.step, patch)
        self._solved: dict[bytes, tuple[Array, Array, Array]] = {}
        self._lifting: Array | float = 0.0
        if not self.system.is_lifting_affine:
            steps = np.diag(scaling.step_scales)
            self._lifting = (
                self.system.lifting_curvature(point.x, point.lagrangian(multipliers).adjoint, steps)
                / scaling.step_scales
            )
        stepwise = point.outputs[point.time_integrals.steps]
        super().__init__(point, self._quadratic(model.centre, point.integrals, stepwise, multipliers))

    def _quadratic(self, at: Linearized, integrals: Array, stepwise: Array, multipliers: Array) -> Quadratic:
        point = self.point
        weights = self.point.lagrange_weights(multipliers)
        factors = weights[point.time_integrals.whole] @ self.system.outputs.expand(integrals)[1]
        x = point.x + at.delta
        correction = self.hessians.correction
        with self.system.counters.doing("Hessian"):
            compute = partial(self.model.curvature, at, factors, weights, self.scaling.step_scales)
            whole, summands = self.hessians.curvature(x, multipliers, self.metric, compute)
        first = FirstOrder(x, integrals, at.gradients, stepwise, at.step_gradients)
        curvature = np.nan_to_num([whole + self._lifting + correction, summands], posinf=0.0, neginf=0.0)
        model = quadratic(point, first, curvature, self.metric, multipliers)
        objective = np.arange(len(weights)) == 0
        by_correction = correction @ at.delta
        return replace(
            model,
            values=model.values + objective * (at.delta @ by_correction / 2),
            gradients=model.gradients + np.outer(objective, by_correction),
        )

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        if x.tobytes() not in self._solved:
            with self.system.counters.doing("reduced solves"), np.errstate(all="ignore"):
                solved = self.model.solve(self.guide, x - self.point.x)
            self._solved = dict(list(self._solved.items())[-TRUSTING.remembered :]) | {x.tobytes(): solved}
        return self._solved[x.tobytes()]

    def _outputs(self, x: Array) -> Array:
        try:
            _, integrals, stepwise = self._at(x)
        except SolveError:
            return np.full(len(self.point.outputs), np.nan)
        outputs = self.point.time_integrals.joined(self.system.outputs.expand(integrals)[0], stepwise)
        step = x - self.point.x
        outputs[0] += self.point.scales[0] * step @ self.hessians.correction @ step / 2
        return outputs

    @property
    def reduced(self) -> "TimedLocal":
        return self

    def recentred(self, x: Array, multipliers: Array) -> "TimedLocal | None":
        moved = copy(self)
        try:
            y, integrals, stepwise = moved._at(x)
            with self.system.counters.doing("reduced solves"):
                moved.guide = self.model.linearize(x - self.point.x, y)
        except SolveError as error:
            logger.debug("No further reduced step, as %s.", error)
            return None
        model = moved.expansion = self._quadratic(moved.guide, integrals, stepwise, multipliers)
        return moved if np.isfinite(np.r_[model.values, model.gradients.ravel()]).all() else None

    def predict(self, x: Array) -> Guide:
        known = self._solved.get(x.tobytes())
        states = self.point.states
        vectors = self.model.rows.basis.vectors
        y = self.model.predicted(self.guide, x - self.point.x) if known is None else known[0]
        return lambda n: states[n] + vectors @ y[n + self.system.depth - 1]
