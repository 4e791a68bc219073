"""Short steps toward the constraints, within the bounds, for any number of controls."""

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.projection import Polytope
from fdrom.optimize.qp import solve_qp

DAMPINGS = 3.0 ** np.arange(-6, 12)  # tried in turn, as shares of the longest row
NEWTON_STEPS, HALVINGS = 100, 50  # for a least violation; each step has one more guess of the violated rows


def normal_step(region: Polytope, weights: Array, room: float, met: float) -> tuple[Array, bool]:
    """The shortest step into the region, in a diagonal norm, and whether it gets there to within `met`.

    If there is none within `room`, it is the damped least-squares step that fits.
    """
    spread, whitened, count = region.spread, region.whitened(weights), len(region.lower)
    found = whitened.nearest(np.zeros(count))
    if found.length <= room and np.abs(found.reached - np.clip(found.reached, region.low, region.high)).max() <= met:
        return found.step / np.sqrt(weights), True
    slacks, longest = spread.on_first(np.eye(len(region.low))).T, spread.norm(whitened.rows).max()
    lower, upper = np.r_[whitened.lower, [-np.inf] * slacks.shape[1]], np.r_[whitened.upper, [np.inf] * slacks.shape[1]]
    for damping in DAMPINGS * longest:
        elastic = Polytope(lower, upper, np.hstack([whitened.rows, damping * slacks]), region.low, region.high, spread)
        if (length := spread.norm(step := elastic.nearest(np.zeros(len(lower))).step[:count])) <= room:
            break
    return step / np.sqrt(weights) * min(1.0, room / (length or room)), False


def least_violation(rows: Array, low: Array, high: Array, count: int, damping: float) -> Array:
    """The p of least damping · ‖p‖² + the first `count` rows' squared violation, within the other rows.

    Newton's method runs on the few controls alone, as slacks would need a matrix that is square in the rows.
    """
    soft, floor, ceiling, step = rows[:count], low[:count], high[:count], np.zeros(rows.shape[1])

    def excess(p: Array) -> Array:
        return soft @ p - np.clip(soft @ p, floor, ceiling)

    def merit(p: Array) -> float:
        return float(damping * p @ p + excess(p) @ excess(p))

    for _ in range(NEWTON_STEPS):
        left = excess(step)
        counted = (left != 0) | (floor == ceiling)
        damped = np.vstack([soft[counted], np.sqrt(damping) * np.eye(len(step))])
        turn, singular, vectors = np.linalg.svd(damped, full_matrices=False)
        gradient = singular * (np.r_[(left - soft @ step)[counted], 0 * step] @ turn)
        solution = solve_qp(singular**2, gradient, rows[count:] @ vectors.T, low[count:], high[count:])
        if solution is None:
            break
        target = solution[0] @ vectors
        if np.array_equal(np.sign(excess(target))[floor < ceiling], np.sign(left)[floor < ceiling]):
            return target
        trials = (step + (target - step) / 2**halvings for halvings in range(HALVINGS))
        before = merit(step)
        if (better := next((trial for trial in trials if merit(trial) < before), None)) is None:
            break
        step = better
    return step
