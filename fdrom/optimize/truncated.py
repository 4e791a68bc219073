"""The paper's solver for gradient · d + ½ d · hessian · d in a box, after Conn, Gould and Toint (1988).

The Cauchy point alone gains enough for the trust region to converge. So what follows it may stop early, and does so
at the first sign that the Hessian is not to be trusted.
"""

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.box import Region
from fdrom.optimize.convexity import is_convex


def cauchy_point(gradient: Array, hessian: Array, box: Region) -> Array:
    """The first minimum along the steepest descent, projected into the box."""
    stops = box.room(np.zeros_like(gradient), -gradient)
    time = 0.0
    for stop in np.unique(stops[stops > 0]):
        direction = -gradient * (stops > time)
        derivative = direction @ (gradient + hessian @ box.clip(-time * gradient))
        curvature = direction @ hessian @ direction
        if derivative >= 0:
            break
        if curvature > 0 and time - derivative / curvature < stop:
            return box.clip((derivative / curvature - time) * gradient)
        time = stop
    return np.where(stops <= time, np.where(gradient < 0, box.upper, box.lower), -time * gradient)


def truncated_step(
    gradient: Array, hessian: Array, preconditioner: Array, box: Region, truncation: float, is_rough: bool = False
) -> Array:
    """Conjugate gradients from the Cauchy point, started anew whenever an entry reaches its bound and stays there.

    They end at `truncation` times the first gradient, or at negative curvature. With a Hessian that is indefinite or
    rough, they also end where the gradient would grow, which foretells a long step that rests on little curvature.
    """
    step = cauchy_point(gradient, hessian, box)
    direction = np.zeros_like(gradient)
    enough = None
    last_size = np.inf
    for _ in range(len(gradient) ** 2):
        is_free = (step > box.lower) & (step < box.upper)
        free = np.ix_(is_free, is_free)
        inverse = np.zeros_like(hessian)
        inverse[free] = np.linalg.inv(preconditioner[free])
        enough = enough or truncation**2 * (gradient @ inverse @ gradient)
        residual = gradient + hessian @ step
        size = residual @ inverse @ residual
        direction = size / last_size * direction - inverse @ residual
        curvature = direction @ hessian @ direction
        if size <= enough or curvature <= 0:
            break
        next_residual = residual + size / curvature * hessian @ direction
        if next_residual @ inverse @ next_residual > size and (is_rough or not is_convex(hessian[free])):
            break
        room = box.room(step, direction)
        length = min(size / curvature, room.min())
        step = np.where(room <= length, np.where(direction > 0, box.upper, box.lower), step + length * direction)
        last_size = np.inf if length == room.min() else size
    return step
