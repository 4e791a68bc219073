"""The paper's solver for gradient · d + ½ d · hessian · d in a box, after Conn, Gould and Toint (1988).

The Cauchy point alone gains enough for the trust region to converge. So what follows it may stop early, and does so
at the first sign that the Hessian is not to be trusted.
"""

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.box import Region
from fdrom.optimize.curvature import is_convex


def cauchy_point(gradient: Array, hessian: Array, box: Region) -> Array:
    """The first minimum along the steepest descent, bent by the box."""
    stops, time = box.room(np.zeros_like(gradient), -gradient), 0.0
    for stop in np.unique(stops[stops > 0]):
        direction = -gradient * (stops > time)
        slope, curvature = (
            direction @ (gradient + hessian @ box.clip(-time * gradient)),
            direction @ hessian @ direction,
        )
        if slope >= 0:
            break
        if curvature > 0 and time - slope / curvature < stop:
            return box.clip((slope / curvature - time) * gradient)
        time = stop
    return np.where(stops <= time, np.where(gradient < 0, box.upper, box.lower), -time * gradient)


def truncated_step(
    gradient: Array, hessian: Array, preconditioner: Array, box: Region, truncation: float, is_rough: bool = False
) -> Array:
    """Conjugate gradients from the Cauchy point, started anew whenever an entry reaches its bound and stays there.

    They end at `truncation` times the first gradient, or at negative curvature. With a Hessian that is indefinite or
    rough, they also end where the gradient would grow, which foretells a long step that rests on little curvature.
    """
    step, enough, direction, size = cauchy_point(gradient, hessian, box), None, 0 * gradient, np.inf
    for _ in range(len(gradient) ** 2):
        free = np.ix_(*[(step > box.lower) & (step < box.upper)] * 2)
        inverse, slope = np.zeros_like(hessian), gradient + hessian @ step
        inverse[free] = np.linalg.inv(preconditioner[free])
        enough = enough or truncation**2 * (gradient @ inverse @ gradient)
        size, last = slope @ inverse @ slope, size
        direction = size / last * direction - inverse @ slope
        if size <= enough or (curvature := direction @ hessian @ direction) <= 0:
            break
        after = slope + size / curvature * hessian @ direction
        if after @ inverse @ after > size and (is_rough or not is_convex(hessian[free])):
            break
        room = box.room(step, direction)
        length = min(size / curvature, room.min())
        step = np.where(room <= length, np.where(direction > 0, box.upper, box.lower), step + length * direction)
        size = np.inf if length == room.min() else size
    return step
