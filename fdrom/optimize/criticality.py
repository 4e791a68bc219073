"""Measures of first-order optimality, for every method: lengths of a gradient's feasible projection."""

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.limits import Limits
from fdrom.optimize.metric import Metric, ProjectedGradient


def criticality(
    x: Array, values: Array, gradients: Array, limits: Limits, metric: Metric, hint: Array | None = None
) -> ProjectedGradient:
    """That of the objective. A violated constraint counts as active where it stands."""
    feasible = np.r_[values[0], np.clip(values[1:], limits.floor, limits.ceiling)]
    return metric.projected_gradient(gradients[0], limits.linearized(x, feasible, gradients), hint)


def violation_gradient(x: Array, values: Array, gradients: Array, limits: Limits, metric: Metric) -> float:
    """How steeply the constraints' violation can still fall. It is zero at a locally infeasible point."""
    excess = limits.excess(values)
    violation = float(np.linalg.norm(excess))
    if not violation:
        return np.inf
    return metric.projected_gradient(excess @ gradients[1:], limits.box(x)).length / violation
