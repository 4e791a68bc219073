"""The SQP step for many controls, from Hessian-vector products alone."""

from dataclasses import replace

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import Spread
from fdrom.optimize.penalized import Augmented, Search, Step, penalized_step
from fdrom.optimize.protocol import Limits, Local, Quadratic

NORMAL_SHARE = 0.8  # of the radius: the room for a step toward feasibility
PENALTIES, NORMAL_ACCURACY = (1e3, 1e4, 1e5), 1e-8  # tried in turn on the model; and relative to the violation
PROJECTIONS, DEPENDENT, ROUND_OFF = 5, 1e-14, 1e-13  # each projection may meet further bounds


def matrix_free_step(local: Local, limits: Limits, radius: float, multipliers: Array, search: Search) -> Step:
    """The method of multipliers, run on the model. It must keep half of a normal step's gain in feasibility."""
    model, relaxed, normal = local.quadratic, limits, None
    if outside := limits.infeasibility(model.values):
        gradients = np.vstack([np.zeros_like(model.x), model.gradients[1:]])
        plain = Local(replace(model, gradients=gradients, hessian=np.zeros_like))
        violation = Augmented(limits, 0 * multipliers, 1.0)
        normal = penalized_step(plain, violation, NORMAL_SHARE * radius, Search(NORMAL_ACCURACY * outside))
        reached = normal.values[1:]
        relaxed = replace(limits, floor=np.minimum(limits.floor, reached), ceiling=np.maximum(limits.ceiling, reached))
    for penalty in PENALTIES:
        merit = Augmented(relaxed, multipliers, penalty)
        step = penalized_step(local, merit, radius, search)
        if np.linalg.norm(merit.gap(step.values)) <= search.tolerance:
            break
        multipliers, search = step.multipliers, replace(search, start=step.change)
    step = _onto_constraints(model, relaxed, merit, step)
    left = limits.infeasibility(step.values)
    if normal is None or 2 * left <= outside + limits.infeasibility(normal.values) + ROUND_OFF:
        return step
    return replace(normal, values=_values_after(model, normal.change, limits.spread), multipliers=step.multipliers)


def _values_after(model: Quadratic, change: Array, spread: Spread) -> Array:
    assert callable(model.hessian)
    values = model.values + spread.dot(model.gradients, change)
    values[0] += spread.dot(change, model.hessian(change)) / 2
    return values


def _onto_constraints(model: Quadratic, limits: Limits, merit: Augmented, step: Step) -> Step:
    """Close the gap that a penalty leaves, which the exact merit function would hold against a short step."""
    wanted, change, spread = merit.slacks(step.values), step.change, limits.spread
    held = (wanted <= limits.floor) | (wanted >= limits.ceiling)
    if not held.any():
        return step
    rows, roots = model.gradients[1:][held], np.sqrt(model.metric)
    for _ in range(PROJECTIONS):
        free = (model.x + change > limits.lower) & (model.x + change < limits.upper)
        gap = (wanted - model.values[1:])[held] - spread.dot(rows, change)
        movable = free * rows / roots
        shift = np.linalg.lstsq(spread.dot(movable, movable.T), gap, rcond=DEPENDENT)[0] @ movable / roots
        change = np.clip(change + shift, limits.lower - model.x, limits.upper - model.x)
    if spread.norm((change - step.change) * roots) > step.length:
        return step
    return replace(step, change=change, values=_values_after(model, change, spread))
