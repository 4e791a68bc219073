"""One measure of first-order optimality for every method: the length of the gradient's feasible projection."""

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.projection import Polytope
from fdrom.optimize.protocol import Limits
from fdrom.optimize.qp import solve_qp, whitening


def criticality(
    x: Array, values: Array, gradients: Array, limits: Limits, metric: Array, hint: Array | None = None
) -> tuple[float, Array]:
    """The measure, and the multipliers that go with it. A violated constraint counts as active where it stands."""
    nearest = np.clip(values[1:], limits.floor, limits.ceiling)
    low, high = limits.floor - nearest, limits.ceiling - nearest
    if metric.ndim == 1:
        region = Polytope(limits.lower - x, limits.upper - x, gradients[1:], low, high, limits.spread)
        found = region.whitened(metric).nearest(-gradients[0] / np.sqrt(metric), hint)
        # Any multipliers bound the measure, once those on constraints that are not at a bound count against it.
        unearned = np.minimum(np.abs(found.multipliers), np.where(found.multipliers > 0, high, -low))
        return float(np.hypot(limits.spread.norm(found.step), np.linalg.norm(unearned))), found.multipliers
    basis, count = whitening(metric), len(nearest)
    gradient, rows = gradients[0] @ basis, np.vstack([gradients[1:] @ basis, basis])
    solution = solve_qp(np.ones(len(x)), gradient, rows, np.r_[low, limits.lower - x], np.r_[high, limits.upper - x])
    if solution is None:
        return float(np.linalg.norm(gradient)), np.zeros(count)
    return float(np.linalg.norm(solution[0])), solution[1][:count]


def projected_gradient(x: Array, gradient: Array, limits: Limits, metric: Array) -> Array:
    """The paper's χ, in whitened controls: the steepest descent, as far as the controls' bounds allow it."""
    low, high = limits.lower - x, limits.upper - x
    if metric.ndim == 1:
        return np.clip(-gradient / metric, low, high) * np.sqrt(metric)
    basis = whitening(metric)
    return (solve_qp(np.ones(len(x)), gradient @ basis, basis, low, high) or [-gradient @ basis])[0]


def violation_slope(x: Array, values: Array, gradients: Array, limits: Limits, metric: Array) -> float:
    """How steeply the constraints' violation can still fall. It is zero at a locally infeasible point."""
    excess = limits.excess(values)
    size = float(np.linalg.norm(excess))
    descent = projected_gradient(x, excess @ gradients[1:], limits, metric)
    return float(limits.spread.norm(descent)) / size if size else np.inf
