"""Normal steps: short ones toward the constraints, within the bounds."""

from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.projection import Polytope
from fdrom.optimize.qp import solve_qp


@dataclass(frozen=True)
class FeasibilityTuning:
    damping_factor: float = 3.0  # between the dampings that are tried; the step shortens by up to its square
    damping_powers: range = range(-6, 12)  # times the longest row: from next to no damping, to next to no step
    newton_steps: int = 100  # for a least violation; a guard, as each has a better guess of the violated rows
    halvings: int = 50  # of such a step, until it is round-off


TUNING = FeasibilityTuning()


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
    longest = spread.norm(whitened.rows).max()
    for power in TUNING.damping_powers:
        rows = np.hstack([whitened.rows, TUNING.damping_factor**power * longest * slacks])
        step = Polytope(lower, upper, rows, region.low, region.high, spread).nearest(np.zeros(len(lower))).step[:count]
        length = spread.norm(step)
        if length <= room:
            break
    return step / np.sqrt(weights) * min(1.0, room / (length or room)), False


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
    for _ in range(TUNING.newton_steps):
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
        trials = (step + (target - step) / 2**halvings for halvings in range(TUNING.halvings))
        before = merit(step)
        better = next((trial for trial in trials if merit(trial) < before), None)
        if better is None:
            break
        step = better
    return step
