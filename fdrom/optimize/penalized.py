"""The augmented Lagrangian's quadratic model, minimized over a box of controls and slacks."""

from dataclasses import dataclass, replace

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.box import Product, Region, minimize_in_box
from fdrom.optimize.curvature import CurvatureWatch, convex_stand_in, is_convex
from fdrom.optimize.protocol import Limits, Local, Norm, Quadratic
from fdrom.optimize.qp import whitening
from fdrom.optimize.truncated import truncated_step

FILLED, AT_EDGE = 0.9, 0.99  # shares of the radius: a step that would use a larger one, and one that it has cut short
MOST_SHARPENINGS, CUT_SHORT_SLACK = 100, 10
ROUGH = 0.1  # while a Hessian is still being sharpened, its subproblem is solved to this share of its error
DENSE_MARGIN, EXACT = 1e-3, 1e-13  # products with a dense Hessian are cheap, so those subproblems are solved finely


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
    """A step, and the model's `values` after it, with the Lagrangian's curvature counted as the objective's."""

    change: Array
    length: float
    values: Array
    multipliers: Array
    is_cut_short: bool = False  # the radius has kept it from meeting the constraints

    def fills(self, radius: float) -> bool:
        return self.is_cut_short or self.length > FILLED * radius


@dataclass(frozen=True)
class Search:
    """How to solve a subproblem. With `whiten`, a box is on whitened controls unless bounds stand in the way."""

    tolerance: float
    convexify: bool = False
    whiten: bool = False
    start: Array | None = None
    truncation: float = 0.0  # if not zero, a dense subproblem goes to the paper's solver
    metric: Array | None = None  # which is preconditioned by this
    is_rough: bool = False  # the Hessian is a sample's, and the optimum is still far
    norm: Norm | None = None  # with many controls, it preconditions the search


def penalized_step(local: Local, merit: Augmented, radius: float, search: Search) -> Step:
    tolerance, convexify, start, rough = search.tolerance, search.convexify, search.start, 0.0
    for _ in range(MOST_SHARPENINGS):
        model = local.quadratic
        if callable(model.hessian):
            watch = CurvatureWatch(model.hessian, model.gradients[1:], merit.penalty, merit.limits.spread)
            eased = replace(search, start=start, tolerance=max(tolerance, rough))
            step = _scaled_step(model, watch, merit, radius, eased)
            if convexify and watch.found_negative and local.simplify():
                start = None
                continue
        else:
            hessian = _convexified(model, merit) if convexify else model.hessian
            step = _dense_step(model, hessian, merit, radius, search)
        # A step that the radius cuts short need not be accurate.
        if local.sharpen(step.change, tolerance * (CUT_SHORT_SLACK if step.length > AT_EDGE * radius else 1)):
            rough = ROUGH * local.error
        elif rough > tolerance:
            rough = 0.0
        else:
            break
        start = step.change
    return step


def _dense_step(model: Quadratic, hessian: Array, merit: Augmented, radius: float, search: Search) -> Step:
    step = _whitened_step(model, hessian, merit, radius, search) if search.whiten else None
    if step is not None and np.array_equal(merit.limits.clip(model.x + step.change), model.x + step.change):
        return step
    scale = 1 / np.sqrt(np.diag(model.metric))
    search = replace(search, tolerance=DENSE_MARGIN * search.tolerance, metric=scale[:, None] * model.metric * scale)
    return _scaled_step(model, hessian.__matmul__, merit, radius, search)


def _free(model: Quadratic, merit: Augmented) -> Array:
    return merit.limits.free(model.x, np.r_[1.0, merit.multipliers(model.values)] @ model.gradients)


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


def _whitened_step(model: Quadratic, hessian: Array, merit: Augmented, radius: float, search: Search) -> Step | None:
    free = _free(model, merit)
    if not free.any():
        return None
    basis = np.eye(len(free))[:, free] @ whitening(model.metric[np.ix_(free, free)])
    box = Region(np.full(basis.shape[1], -radius), np.full(basis.shape[1], radius))
    product = (basis.T @ hessian @ basis).__matmul__
    search = replace(search, tolerance=EXACT, metric=np.eye(basis.shape[1]))
    change, values = _solve(model.values, model.gradients @ basis, product, merit, box, search)
    return Step(basis @ change, float(np.abs(change).max()), values, merit.multipliers(values))


def _scaled_step(model: Quadratic, product: Product, merit: Augmented, radius: float, search: Search) -> Step:
    """With many controls the region is a ball, as the corners of a box would be fields of noise."""
    has_ball = model.metric.ndim == 1
    scale = 1 / np.sqrt(model.metric if has_ball else np.diag(model.metric))
    width = np.inf if has_ball else radius
    lower, upper = ((bound - model.x) / scale for bound in (merit.limits.lower, merit.limits.upper))
    region = Region(np.maximum(lower, -width), np.minimum(upper, width), radius if has_ball else np.inf)
    gradients = model.gradients * scale
    search = search if search.start is None else replace(search, start=search.start / scale)
    if (norm := search.norm) is not None and not norm.is_diagonal:
        region = replace(region, smooth=lambda v: norm.solve(v[None] / scale)[0] / scale)
    change, values = _solve(model.values, gradients, lambda v: scale * product(scale * v), merit, region, search)
    length = float(merit.limits.spread.norm(change) if has_ball else np.abs(change).max())
    return Step(change * scale, length, values, merit.multipliers(values))


def _solve(
    values: Array, gradients: Array, product: Product, merit: Augmented, region: Region, search: Search
) -> tuple[Array, Array]:
    """The step and the model's values after it. A slack is measured by the step that changes its constraint as much."""
    count, rows, start, spread = len(region.lower), gradients[1:], search.start, merit.limits.spread
    slacks, multipliers = merit.slacks(values), merit.multipliers(values)
    units = np.maximum(spread.norm(rows), 1 / np.sqrt(merit.penalty))

    def joined(controls: Array, of_slacks: Array) -> Array:
        return np.concatenate([controls, spread.on_first(of_slacks)])

    def extended(vector: Array) -> Array:
        if not len(rows):
            return product(vector)
        step = vector[:count]
        pull = merit.penalty * (spread.dot(rows, step) - units * spread.from_first(vector[count:]))
        return joined((product(step) if spread.any(step) else 0.0) + pull @ rows, -units * pull)

    if start is not None:
        start = joined(start, (merit.slacks(values + spread.dot(gradients, start)) - slacks) / units)
    lower, upper = ((bound - slacks) / units for bound in (merit.limits.floor, merit.limits.ceiling))
    ends = joined(region.lower, lower), joined(region.upper, upper)
    region = Region(*ends, region.radius, count, spread, region.smooth)
    gradient = joined(gradients[0] + multipliers @ rows, -units * multipliers)
    if search.truncation and search.metric is not None:
        hessian, gaps = np.array([extended(unit) for unit in np.eye(len(gradient))]), np.hstack([rows, -np.diag(units)])
        preconditioner = np.pad(search.metric, (0, len(rows))) + merit.penalty * gaps.T @ gaps
        solution = truncated_step(gradient, hessian, preconditioner, region, search.truncation, search.is_rough)
        bent = hessian @ solution
    else:
        solution, bent = minimize_in_box(gradient, extended, region, search.tolerance, start)
    change = solution[:count]
    after = values + spread.dot(gradients, change)
    after[0] += spread.dot(change, bent[:count] + (spread.from_first(bent[count:]) / units) @ rows) / 2
    return change, after
