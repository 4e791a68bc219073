"""Whether a problem looks like a layout of material, which ends with most of its controls at a bound."""

from dataclasses import dataclass

import numpy as np

from fdrom.base import norm, total
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import FullPoint
from fdrom.models.model import ScaledModel


@dataclass(frozen=True)
class FitRules:
    """What tells a fit of the state to data from a layout."""

    direct: float = 0.25  # the most of a fit's gradient that passes through no state
    own_gain: float = 2.0  # a fit's own curvature ends the descent before that has gained so many times the objective


FIT = FitRules()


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
    gradient = point.gradients[0]
    factors = point.by_integrals[0] / point.scales[0]
    dot = design.spread.dot
    by_state = point.last.state_gradients @ factors
    reads_state = norm(point.comm, by_state) > 0
    if not (rate := np.sqrt(dot(gradient, gradient / design.metric.diagonal))):
        return False
    if reads_state and len(design.limits.floor):
        return True
    step = (gradient / design.metric.diagonal / rate)[:, None]
    ((instant, change, directions),) = point.tangents.sweep(step)
    rates = dot(point.integral_gradients, step[:, 0])
    objective_alone = point.lagrange_weights(np.zeros(len(design.limits.floor)))
    curvature = total(point.comm, point.step.patch.curvature(instant.values, directions, factors, PRECISION.difference))
    own_curvature = curvature[1, 0, 0] + rates @ point.outer_hessian(objective_alone, rates)
    direct = rate - total(point.comm, by_state @ change[:, 0]) if reads_state else 0.0
    return not (rate**2 / 2 <= own_curvature * FIT.own_gain * abs(point.values[0]) and abs(direct) <= FIT.direct * rate)
