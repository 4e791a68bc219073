"""The SQP step for many controls, from Hessian-vector products alone."""

from dataclasses import replace

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.penalized import Augmented, Step, penalized_step
from fdrom.optimize.protocol import Limits, Local, Quadratic

NORMAL_SHARE = 0.8  # of the radius: the room for a step toward feasibility


def matrix_free_step(
    local: Local, limits: Limits, radius: float, multipliers: Array, tolerance: float, convexify: bool, start: Array | None
) -> Step:
    """The method of multipliers, run on the model."""
    model = local.quadratic
    if limits.infeasibility(model.values) > 0:
        gradients = np.vstack([np.zeros_like(model.x), model.gradients[1:]])
        plain = Local(replace(model, gradients=gradients, hessian=np.zeros_like))
        distance = Augmented(limits, np.zeros_like(multipliers), 1.0)
        reached = penalized_step(
            plain, distance, NORMAL_SHARE * radius, 1e-8 * limits.infeasibility(model.values)
        ).values
        limits = replace(
            limits, floor=np.minimum(limits.floor, reached[1:]), ceiling=np.maximum(limits.ceiling, reached[1:])
        )
    penalty = 1e3
    for _ in range(3):
        merit = Augmented(limits, multipliers, penalty)
        step = penalized_step(local, merit, radius, tolerance, convexify=convexify, start=start)
        if np.linalg.norm(merit.gap(step.values)) <= tolerance:
            break
        multipliers, start, penalty = step.multipliers, step.change, 10 * penalty
    return _onto_constraints(model, limits, merit, step)


def _onto_constraints(model: Quadratic, limits: Limits, merit: Augmented, step: Step) -> Step:
    """Close the gap that a penalty leaves, which the exact merit function would hold against a short step."""
    assert callable(model.hessian)
    wanted, change = merit.slacks(step.values), step.change
    held = (wanted <= limits.floor) | (wanted >= limits.ceiling)
    if not held.any():
        return step
    rows, roots = model.gradients[1:][held], np.sqrt(model.metric)
    for _ in range(5):
        free = (model.x + change > limits.lower) & (model.x + change < limits.upper)
        gap = (wanted - model.values[1:])[held] - rows @ change
        shift = np.linalg.lstsq(free * rows / roots, gap, rcond=1e-10)[0] / roots
        change = np.clip(change + shift, limits.lower - model.x, limits.upper - model.x)
    if np.linalg.norm((change - step.change) * roots) > step.length:
        return step
    values = model.values + model.gradients @ change
    values[0] += change @ model.hessian(change) / 2
    return replace(step, change=change, values=values)
