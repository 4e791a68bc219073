"""The augmented Lagrangian's quadratic model, minimized over a box of controls and slacks."""

from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.box import Product, minimize_in_box
from fdrom.optimize.curvature import convex_stand_in, is_convex
from fdrom.optimize.protocol import Limits, Local, Quadratic
from fdrom.optimize.qp import whitening


@dataclass(frozen=True)
class Augmented:
    """objective + estimates · (c − s) + ½ penalty ‖c − s‖², at the best slacks s within the constraints' bounds."""

    limits: Limits
    estimates: Array
    penalty: float

    def slacks(self, values: Array) -> Array:
        return np.clip(values[1:] + self.estimates / self.penalty, self.limits.floor, self.limits.ceiling)

    def gap(self, values: Array) -> Array:
        return values[1:] - self.slacks(values)

    def multipliers(self, values: Array) -> Array:
        shifted = values[1:] + self.estimates / self.penalty
        return self.penalty * (shifted - self.slacks(values))

    def __call__(self, values: Array) -> float:
        gap = self.gap(values)
        return float(values[0] + gap @ (self.estimates + self.penalty / 2 * gap))


@dataclass(frozen=True)
class Step:
    """A step in the controls. `values` are the model's after it, the Lagrangian's curvature counted as the objective's."""

    change: Array
    length: float
    values: Array
    multipliers: Array


def penalized_step(
    local: Local, merit: Augmented, radius: float, tolerance: float, *, convexify: bool = False, whiten: bool = False,
    start: Array | None = None,
) -> Step:  # fmt: skip
    """With `whiten`, the box is on whitened controls unless bounds stand in the way; otherwise it is on scaled ones."""
    model, limits = local.quadratic, merit.limits
    if callable(model.hessian):
        step = _scaled_step(model, model.hessian, merit, radius, tolerance, start)
        for _ in range(100):
            if not local.sharpen(step.change, tolerance):
                break
            step = _scaled_step(model, model.hessian, merit, radius, tolerance, step.change)
        return step
    hessian = _convexified(model, merit) if convexify else model.hessian
    if whiten and (step := _whitened_step(model, hessian, merit, radius)) is not None:
        if np.array_equal(limits.clip(model.x + step.change), model.x + step.change):
            return step
    return _scaled_step(model, hessian.__matmul__, merit, radius, 1e-3 * tolerance, start)


def _free(model: Quadratic, merit: Augmented) -> Array:
    slope = np.r_[1.0, merit.multipliers(model.values)] @ model.gradients
    lower, upper = merit.limits.lower, merit.limits.upper
    return ~(((model.x <= lower) & (slope >= 0)) | ((model.x >= upper) & (slope <= 0)))


def _convexified(model: Quadratic, merit: Augmented) -> Array:
    assert not callable(model.hessian)
    free, slacks = _free(model, merit), merit.slacks(model.values)
    if not free.any():
        return model.hessian
    rows = model.gradients[1:][(slacks <= merit.limits.floor) | (slacks >= merit.limits.ceiling)]
    basis = np.eye(len(free))[:, free] @ whitening(model.metric[np.ix_(free, free)])
    if is_convex(basis.T @ (model.hessian + merit.penalty * rows.T @ rows) @ basis):
        return model.hessian
    basis = whitening(model.metric)
    alternative = None if model.gauss_newton is None else basis.T @ model.gauss_newton @ basis
    back = model.metric @ basis
    return back @ convex_stand_in(basis.T @ model.hessian @ basis, alternative) @ back.T


def _whitened_step(model: Quadratic, hessian: Array, merit: Augmented, radius: float) -> Step | None:
    free = _free(model, merit)
    if not free.any():
        return None
    basis = np.eye(len(free))[:, free] @ whitening(model.metric[np.ix_(free, free)])
    width = np.full(basis.shape[1], radius)
    change, values = _solve(model.values, model.gradients @ basis, (basis.T @ hessian @ basis).__matmul__, merit,
                            -width, width, 1e-13, None)  # fmt: skip
    return Step(basis @ change, float(np.abs(change).max()), values, merit.multipliers(values))


def _scaled_step(
    model: Quadratic, product: Product, merit: Augmented, radius: float, tolerance: float, start: Array | None
) -> Step:
    scale = 1 / np.sqrt(model.metric if model.metric.ndim == 1 else np.diag(model.metric))
    lower = np.maximum(merit.limits.lower - model.x, -radius * model.reach) / scale
    upper = np.minimum(merit.limits.upper - model.x, radius * model.reach) / scale
    change, values = _solve(model.values, model.gradients * scale, lambda v: scale * product(scale * v), merit,
                            lower, upper, tolerance, None if start is None else start / scale)  # fmt: skip
    change = change * scale
    return Step(change, float(np.abs(change / model.reach).max()), values, merit.multipliers(values))


def _solve(
    values: Array, gradients: Array, product: Product, merit: Augmented, lower: Array, upper: Array, tolerance: float,
    start: Array | None,
) -> tuple[Array, Array]:  # fmt: skip
    """The step and the model's values after it. Slacks are scaled by √penalty, which gives them unit curvature."""
    count, rows, root = len(lower), gradients[1:], np.sqrt(merit.penalty)
    slacks, multipliers = merit.slacks(values), merit.multipliers(values)

    def extended(vector: Array) -> Array:
        gap = root * (rows @ vector[:count]) - vector[count:]
        return np.r_[(product(vector[:count]) if vector[:count].any() else 0.0) + root * (gap @ rows), -gap]

    if start is not None:
        start = np.r_[start, root * (merit.slacks(values + gradients @ start) - slacks)]
    solution, bent = minimize_in_box(
        np.r_[gradients[0] + multipliers @ rows, -multipliers / root], extended,
        np.r_[lower, root * (merit.limits.floor - slacks)], np.r_[upper, root * (merit.limits.ceiling - slacks)],
        tolerance, start,
    )  # fmt: skip
    change = solution[:count]
    after = values + gradients @ change
    after[0] += change @ (bent[:count] + root * (bent[count:] @ rows)) / 2
    return change, after
