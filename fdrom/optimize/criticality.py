"""One measure of first-order optimality for every method: the length of the gradient's feasible projection."""

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.protocol import Limits
from fdrom.optimize.qp import solve_qp, whitening

NEWTON_STEPS, SETTLED = 20, 1e-12  # for the multipliers


def criticality(
    x: Array, values: Array, gradients: Array, limits: Limits, metric: Array, hint: Array | None = None
) -> tuple[float, Array]:
    """The measure, and the multipliers that go with it. A violated constraint counts as active where it stands."""
    nearest = np.clip(values[1:], limits.floor, limits.ceiling)
    low, high = limits.floor - nearest, limits.ceiling - nearest
    if metric.ndim == 1:
        roots = np.sqrt(metric)
        return _diagonal(gradients / roots, (limits.lower - x) * roots, (limits.upper - x) * roots, low, high, hint)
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
    return float(np.linalg.norm(descent)) / size if size else np.inf


def _diagonal(
    gradients: Array, lower: Array, upper: Array, low: Array, high: Array, hint: Array | None
) -> tuple[float, Array]:
    """With many controls: Newton's method on the multipliers. Any multipliers bound the measure, so keep the best."""
    rows, multipliers = gradients[1:], np.zeros(len(low)) if hint is None else hint
    best = (np.inf, multipliers)
    for _ in range(NEWTON_STEPS):
        descent = -gradients[0] - multipliers @ rows
        step = np.clip(descent, lower, upper)
        unearned = np.minimum(np.abs(multipliers), np.where(multipliers > 0, high, -low))
        best = min(best, (float(np.linalg.norm(np.r_[step, unearned])), multipliers), key=lambda pair: pair[0])
        free = step == descent
        if not (len(low) and free.any()):
            break
        compressed, held = np.transpose(np.linalg.qr(gradients[:, free].T, mode="r")), rows[:, ~free] @ step[~free]
        solution = solve_qp(np.ones(compressed.shape[1]), compressed[0], compressed[1:], low - held, high - held)
        if solution is None or np.allclose(solution[1], multipliers, rtol=SETTLED, atol=0):
            break
        multipliers = solution[1]
    return best
