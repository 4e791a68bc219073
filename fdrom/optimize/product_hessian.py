"""The Hessian of many controls, which is known only by its products with vectors, and its subproblems."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fdrom.arrays import Array
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF
from fdrom.optimize.box import Product, Region
from fdrom.optimize.feasibility import normal_step
from fdrom.optimize.limits import Limits
from fdrom.optimize.merit import AugmentedLagrangian
from fdrom.optimize.metric import length_in
from fdrom.optimize.penalized import PenalizedProblem
from fdrom.optimize.quadratic import SHARES, Hessian, Quadratic, Refinement, Step, Subproblem


@dataclass(frozen=True)
class MultiplierTuning:
    # Tried in turn. A larger one closes the gap, but takes more products.
    penalties: tuple[float, ...] = (1e3, 1e4, 1e5)


TUNING = MultiplierTuning()


@dataclass(frozen=True)
class ProductHessian:
    """`gauss_newton` makes the Hessian that leaves out the PDE's own curvature; it is None if this is that one.

    The trust region is a ball, as the corners of a box would be fields of noise.
    """

    product: Product
    gauss_newton: Callable[[], Hessian] | None = None
    refinement: Refinement | None = None
    error: float = 0.0

    def times(self, vector: Array) -> Array:
        return self.product(vector)

    def penalized_step(self, model: Quadratic, merit: AugmentedLagrangian, subproblem: Subproblem) -> Step:
        spread = merit.limits.spread
        scale = 1 / np.sqrt(model.metric.diagonal)
        is_indefinite = False

        def product(step: Array) -> Array:
            """It notes negative curvature that the penalty does not make up for."""
            nonlocal is_indefinite
            change = scale * step
            image = self.product(change)
            penalized = merit.penalty * np.sum(spread.dot(model.gradients[1:], change) ** 2)
            is_indefinite |= bool(spread.dot(change, image) + penalized < 0)
            return scale * image

        def smoothed(residual: Array) -> Array:
            return subproblem.norm.solve(residual[None] / scale)[0] / scale

        preconditioner = None if subproblem.norm.is_diagonal else smoothed  # the scale already takes out a diagonal
        box = merit.limits.box(model.x)
        region = Region(box.lower / scale, box.upper / scale, subproblem.radius, preconditioner=preconditioner)
        problem = PenalizedProblem(model.values, model.gradients * scale, product, merit, region)
        start = None if subproblem.start is None else subproblem.start / scale
        step, values = problem.solve(subproblem.tolerance, start)
        # Near the end the negative curvature stays, as nothing else in these steps would lead off a saddle.
        if is_indefinite and subproblem.options.convexify and not subproblem.is_near and self.gauss_newton is not None:
            return self.gauss_newton().penalized_step(model, merit, replace(subproblem, start=None))
        return Step(scale * step, float(spread.norm(step)), values, merit.multipliers(values), self)

    def constrained_step(self, model: Quadratic, limits: Limits, multipliers: Array, subproblem: Subproblem) -> Step:
        """The method of multipliers, run on the model. It must keep half of a normal step's gain in feasibility."""
        violation = limits.infeasibility(model.values)
        if not violation:
            return self._by_multipliers(model, limits, multipliers, subproblem)
        region = limits.linearized(model.x, model.values, model.gradients)
        room = SHARES.normal * subproblem.radius
        normal, is_feasible = normal_step(region, model.metric.diagonal, room, HALF_PRECISION * violation)
        reached = model.values + limits.spread.dot(model.gradients, normal)
        floor = np.minimum(limits.floor, reached[1:])
        ceiling = np.maximum(limits.ceiling, reached[1:])
        step = self._by_multipliers(model, replace(limits, floor=floor, ceiling=ceiling), multipliers, subproblem)
        if 2 * limits.infeasibility(step.values) > violation + limits.infeasibility(reached) + ROUND_OFF:
            step = replace(_moved(step, normal, model, limits), length=length_in(model.metric, normal, limits.spread))
        return replace(step, is_cut_short=not is_feasible)

    def _by_multipliers(self, model: Quadratic, limits: Limits, multipliers: Array, subproblem: Subproblem) -> Step:
        hessian: Hessian = self
        for penalty in TUNING.penalties:
            merit = AugmentedLagrangian(limits, multipliers, penalty)
            step = hessian.penalized_step(model, merit, subproblem)
            if np.linalg.norm(merit.gap(step.values)) <= subproblem.tolerance:
                break
            hessian = step.hessian
            multipliers = step.multipliers
            subproblem = replace(subproblem, start=step.change)
        return _onto_constraints(step, model, merit)


def _onto_constraints(step: Step, model: Quadratic, merit: AugmentedLagrangian) -> Step:
    """Closes the gap that a penalty leaves, which the exact merit function would hold against a short step."""
    limits = merit.limits
    active = merit.active(step.values)
    if not active.any():
        return step
    gaps = -merit.gap(step.values)[active]
    region = replace(limits.box(model.x + step.change), rows=model.gradients[1:][active], low=gaps, high=gaps)
    shift = model.metric.projected_gradient(np.zeros_like(model.x), region).step
    if limits.spread.norm(shift) > step.length:
        return step
    return _moved(step, step.change + model.metric.unwhitened(shift), model, limits)


def _moved(step: Step, change: Array, model: Quadratic, limits: Limits) -> Step:
    values = model.values + limits.spread.dot(model.gradients, change)
    values[0] += limits.spread.dot(change, step.hessian.times(change)) / 2
    return replace(step, change=change, values=values)
