"""The Hessian of a few controls, which is stored as a matrix, and its subproblems."""

from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.base.rounding import ROUND_OFF
from fdrom.optimize.box import Region
from fdrom.optimize.convexity import convex_stand_in, is_convex
from fdrom.optimize.limits import Limits
from fdrom.optimize.merit import AugmentedLagrangian
from fdrom.optimize.metric import whitening
from fdrom.optimize.penalized import PenalizedProblem
from fdrom.optimize.quadratic import Quadratic, Refinement, Step, Subproblem
from fdrom.optimize.whitened_program import WhitenedProgram


@dataclass(frozen=True)
class DenseHessian:
    """`gauss_newton` leaves out the PDE's own curvature, and may stand in for a `matrix` that is indefinite."""

    matrix: Array
    gauss_newton: Array | None = None
    refinement: Refinement | None = None
    error = 0.0

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector

    def constrained_step(self, model: Quadratic, limits: Limits, multipliers: Array, subproblem: Subproblem) -> Step:
        """The trust region is a ball. The solver is direct, and needs no guess."""
        factor = model.metric.dense().factor
        hessian = factor.T @ self.matrix @ factor
        is_replaced = subproblem.options.convexify and not is_convex(hessian)
        stand_in = self._stand_in(factor) if is_replaced else hessian
        return WhitenedProgram(model, hessian, limits, subproblem.radius).solve(stand_in)

    def penalized_step(self, model: Quadratic, merit: AugmentedLagrangian, subproblem: Subproblem) -> Step:
        """The trust region is a box, as in the paper. It is on whitened controls, unless bounds stand in the way."""
        metric = model.metric.dense().matrix
        free = merit.limits.free(model.x, np.r_[1.0, merit.multipliers(model.values)] @ model.gradients)
        hessian = self.matrix
        if free.any():
            factor = np.eye(len(free))[:, free] @ whitening(metric[np.ix_(free, free)])
            if subproblem.options.convexify:
                hessian = self._convexified(model, merit, factor)
            if subproblem.options.norm != "controls":
                step = self._whitened_step(model, hessian, merit, subproblem, factor)
                if np.array_equal(merit.limits.clip(model.x + step.change), model.x + step.change):
                    return step
        return self._scaled_step(model, hessian, merit, subproblem)

    def _stand_in(self, factor: Array) -> Array:
        """A convex matrix, in whitened controls."""
        gauss_newton = None if self.gauss_newton is None else factor.T @ self.gauss_newton @ factor
        return convex_stand_in(factor.T @ self.matrix @ factor, gauss_newton)

    def _convexified(self, model: Quadratic, merit: AugmentedLagrangian, free_factor: Array) -> Array:
        """The matrix stays if the penalty makes it convex in the free controls, which `free_factor` whitens."""
        rows = model.gradients[1:][merit.active(model.values)]
        whitened = rows @ free_factor
        if is_convex(free_factor.T @ self.matrix @ free_factor, merit.penalty * whitened.T @ whitened):
            return self.matrix
        metric = model.metric.dense()
        back = metric.matrix @ metric.factor
        return back @ self._stand_in(metric.factor) @ back.T

    def _whitened_step(
        self, model: Quadratic, hessian: Array, merit: AugmentedLagrangian, subproblem: Subproblem, factor: Array
    ) -> Step:
        width = np.full(factor.shape[1], subproblem.radius)
        product = (factor.T @ hessian @ factor).__matmul__
        problem = PenalizedProblem(model.values, model.gradients @ factor, product, merit, Region(-width, width))
        step, values = _solve(problem, np.eye(len(width)), subproblem)
        return Step(factor @ step, float(np.abs(step).max()), values, merit.multipliers(values), self)

    def _scaled_step(
        self, model: Quadratic, hessian: Array, merit: AugmentedLagrangian, subproblem: Subproblem
    ) -> Step:
        scale = 1 / np.sqrt(model.metric.diagonal)
        lower = np.maximum((merit.limits.lower - model.x) / scale, -subproblem.radius)
        upper = np.minimum((merit.limits.upper - model.x) / scale, subproblem.radius)

        def product(step: Array) -> Array:
            return scale * (hessian @ (scale * step))

        problem = PenalizedProblem(model.values, model.gradients * scale, product, merit, Region(lower, upper))
        metric = scale[:, None] * model.metric.dense().matrix * scale
        step, values = _solve(problem, metric, subproblem)
        return Step(scale * step, float(np.abs(step).max()), values, merit.multipliers(values), self)


def _solve(problem: PenalizedProblem, metric: Array, subproblem: Subproblem) -> tuple[Array, Array]:
    if subproblem.options.truncation:
        return problem.solve_truncated(metric, subproblem.options.truncation, subproblem.is_rough)
    return problem.solve(ROUND_OFF)  # products with a matrix are cheap
