"""Whether a problem looks like a layout of material, which ends with most of its controls at a bound."""

import numpy as np

from fdrom.base import norm, total
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import FullPoint
from fdrom.models.model import ScaledModel

DIRECT = 0.25  # of a fit's slope: the most that passes through no state
OWN_GAIN = 2.0  # a fit's own curvature ends the descent before that has gained so many times the objective


def may_be_a_layout(design: ScaledModel, point: FullPoint) -> bool:
    """Most of many controls lie between two bounds, and they change the matrices of a steady PDE."""
    if not point.system.are_independent or design.is_dense or point.step.has_fixed_matrices:
        return False
    return design.spread.mostly(np.isfinite(design.limits.upper - design.limits.lower))


def is_mostly_at_bounds(design: ScaledModel, point: FullPoint) -> bool:
    return design.spread.mostly((point.x <= design.limits.lower) | (point.x >= design.limits.upper))


def looks_like_a_layout(design: ScaledModel, point: FullPoint) -> bool:
    """It is none if the objective is convex in the controls alone, or an unconstrained fit of the state to data."""
    if not may_be_a_layout(design, point):
        return False
    gradient, factors, dot = point.gradients[0], point.by_integrals[0] / point.scales[0], design.spread.dot
    by_state = point.last.state_gradients @ factors
    reads_state = norm(point.comm, by_state) > 0
    if not (slope := np.sqrt(dot(gradient, gradient / design.metric.diagonal))):
        return False
    if reads_state and len(design.limits.floor):
        return True
    step = (gradient / design.metric.diagonal / slope)[:, None]
    ((instant, change, directions),) = point.tangents.sweep(step)
    rates = dot(point.integral_gradients, step[:, 0])
    objective_alone = point.lagrange_weights(np.zeros(len(design.limits.floor)))
    curvature = total(point.comm, point.step.patch.curvature(instant.values, directions, factors, PRECISION.difference))
    own_bend = curvature[1, 0, 0] + rates @ point.outer_hessian(objective_alone, rates)
    direct = slope - total(point.comm, by_state @ change[:, 0]) if reads_state else 0.0
    return not (slope**2 / 2 <= own_bend * OWN_GAIN * abs(point.values[0]) and abs(direct) <= DIRECT * slope)
