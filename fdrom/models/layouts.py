"""Whether a problem looks like a layout of material, which ends with most of its controls at a bound."""

import numpy as np

from fdrom.base import norm, total
from fdrom.models.full import FIRST_SENSITIVITY, FullPoint
from fdrom.models.scaled import Scaled
from fdrom.models.solved import Solved

DIRECT = 0.25  # of a fit's slope: the most that passes through no state
OWN_GAIN = 2.0  # a fit's own curvature ends the descent before that has gained so many times the objective


def may_be_a_layout(design: Scaled, point: Solved) -> bool:
    """Most of many controls lie between two bounds, and they change the matrices of a steady PDE."""
    if not isinstance(point, FullPoint) or design.is_dense or point.system.has_fixed_matrices:
        return False
    return design.spread.mostly(np.isfinite(design.limits.upper - design.limits.lower))


def is_mostly_at_bounds(design: Scaled, point: Solved) -> bool:
    return design.spread.mostly((point.x <= design.limits.lower) | (point.x >= design.limits.upper))


def looks_like_a_layout(design: Scaled, point: Solved) -> bool:
    """It is none if the objective is convex in the controls alone, or an unconstrained fit of the state to data."""
    if not may_be_a_layout(design, point):
        return False
    assert isinstance(point, FullPoint)
    gradient, factors, dot = point.gradients[0], point.slopes[0] / point.scales[0], design.spread.dot
    by_state = point.state_gradients @ factors
    reads_state = norm(point.comm, by_state) > 0
    if not (slope := np.sqrt(dot(gradient, gradient / design.metric))):
        return False
    if reads_state and len(design.limits.floor):
        return True
    step = (gradient / design.metric / slope)[:, None]
    change = point.tangents(step, FIRST_SENSITIVITY)[0]
    rates = dot(point.integral_gradients, step[:, 0])
    objective_alone = point.mix(np.zeros(len(design.limits.floor)))
    own_bend = point.curvature(change, step, factors)[1, 0, 0] + rates @ point.outer_hessian(objective_alone, rates)
    direct = slope - total(point.comm, by_state @ change[:, 0]) if reads_state else 0.0
    return not (slope**2 / 2 <= own_bend * OWN_GAIN * abs(point.values[0]) and abs(direct) <= DIRECT * slope)
