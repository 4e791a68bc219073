"""Normal steps: short ones toward the constraints, within the bounds."""

import numpy as np

from fdrom.arrays import Array
from fdrom.base.rounding import HALF_PRECISION
from fdrom.optimize.common_tuning import COMMON, backtracking
from fdrom.optimize.projection import Polytope
from fdrom.optimize.qp import solve_qp
from fdrom.optimize.shift_search import fit_to_radius


def normal_step(region: Polytope, weights: Array, room: float, met: float) -> tuple[Array, bool]:
    """The shortest step into the region, in a diagonal norm, and whether it gets there to within `met`.

    If there is none within `room`, it is the damped least-squares step that fits.
    """
    spread = region.spread
    whitened = region.whitened(weights)
    count = len(region.lower)
    found = whitened.nearest(np.zeros(count))
    if found.length <= room and np.abs(found.reached - np.clip(found.reached, region.low, region.high)).max() <= met:
        return found.step / np.sqrt(weights), True
    slacks = spread.on_first(np.eye(len(region.low))).T
    unbounded = np.full(slacks.shape[1], np.inf)
    lower = np.r_[whitened.lower, -unbounded]
    upper = np.r_[whitened.upper, unbounded]

    def damped(damping: float) -> Array:
        rows = np.hstack([whitened.rows, np.sqrt(damping) * slacks])
        return Polytope(lower, upper, rows, region.low, region.high, spread).nearest(np.zeros(len(lower))).step[:count]

    size = float(np.linalg.norm(spread.norm(whitened.rows)))
    violation = float(np.linalg.norm(np.clip(0.0, region.low, region.high)))
    step = None
    if size and room:
        enough = 2 * size * violation / room  # twice the damping at which any step fits
        step = fit_to_radius(damped, lambda own: float(spread.norm(own)), HALF_PRECISION * size**2, enough, room)
    return np.zeros(count) if step is None else step / np.sqrt(weights), False


def least_violation(rows: Array, low: Array, high: Array, count: int, damping: float) -> Array:
    """The p of least damping · ‖p‖² + the first `count` rows' squared violation, within the other rows.

    Newton's method runs on the few controls alone, as slacks would need a matrix that is square in the rows.
    """
    soft = rows[:count]
    floor = low[:count]
    ceiling = high[:count]

    def excess(step: Array) -> Array:
        return soft @ step - np.clip(soft @ step, floor, ceiling)

    def merit(step: Array) -> float:
        return float(damping * step @ step + excess(step) @ excess(step))

    step = np.zeros(rows.shape[1])
    for _ in range(COMMON.newton_steps):
        left = excess(step)
        counted = (left != 0) | (floor == ceiling)
        damped = np.vstack([soft[counted], np.sqrt(damping) * np.eye(len(step))])
        rotation, singular, vectors = np.linalg.svd(damped, full_matrices=False)
        gradient = singular * (np.r_[(left - soft @ step)[counted], 0 * step] @ rotation)
        solution = solve_qp(singular**2, gradient, rows[count:] @ vectors.T, low[count:], high[count:])
        if solution is None:
            break
        target = solution[0] @ vectors
        if np.array_equal(np.sign(excess(target))[floor < ceiling], np.sign(left)[floor < ceiling]):
            return target
        trials = (step + share * (target - step) for share in backtracking())
        before = merit(step)
        better = next((trial for trial in trials if merit(trial) < before), None)
        if better is None:
            break
        step = better
    return step
