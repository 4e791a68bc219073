"""A quadratic in a box, from Hessian-vector products: the generalized Cauchy point, then active-set truncated CG.

Both use projected searches, as in Lin and Moré's TRON, so that many bounds can change at once.
"""

from collections.abc import Callable

import numpy as np

from fdrom.arrays import Array

Product = Callable[[Array], Array]


def minimize_in_box(
    gradient: Array, product: Product, lower: Array, upper: Array, tolerance: float, start: Array | None = None
) -> tuple[Array, Array]:
    """Lower gradient · d + ½ d · product(d) until its projected gradient is below `tolerance`. Returns d, product(d).

    The box holds zero, and is finite in every direction of negative curvature.
    """
    step, slope = np.zeros_like(gradient), gradient
    if start is not None:
        start = np.clip(start, lower, upper)
        bent = product(start)
        if start @ (gradient + bent / 2) < 0:
            step, slope = start, gradient + bent
    for attempt in range(60):
        movable = ~(((step <= lower) & (slope >= 0)) | ((step >= upper) & (slope <= 0)))
        descent = np.where(movable, -slope, 0.0)
        if np.linalg.norm(descent) <= (tolerance if attempt else 0.0):
            break
        before = step @ (gradient + slope) / 2
        bent = product(descent)
        curvature = descent @ bent
        length = descent @ descent / curvature if curvature > 0 else _last_breakpoint(step, descent, lower, upper)
        step, slope = _projected_search(step, slope, length * descent, length * bent, product, lower, upper)
        direction, bent = _truncated_cg(step, slope, product, lower, upper, tolerance)
        step, slope = _projected_search(step, slope, direction, bent, product, lower, upper)
        after = step @ (gradient + slope) / 2
        if before - after <= 1e-12 * abs(after):
            break
    return step, slope - gradient


def _last_breakpoint(step: Array, direction: Array, lower: Array, upper: Array) -> float:
    moving = direction != 0
    room = (np.where(direction > 0, upper, lower) - step)[moving] / direction[moving]
    room = room[np.isfinite(room)]
    # Entries that barely move would put it astronomically far.
    return float(min(room.max(), 1e3 * np.median(room))) if len(room) else 1.0


def _projected_search(
    step: Array, slope: Array, direction: Array, bent: Array, product: Product, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Backtrack along the direction, bent by the box, to a sufficient decrease. `bent` is product(direction)."""
    fraction = 1.0
    for _ in range(40 if direction.any() else 0):
        straight = step + fraction * direction
        trial = np.clip(straight, lower, upper)
        move = trial - step
        change = fraction * bent if np.array_equal(trial, straight) else product(move)
        if slope @ move < 0 and move @ (slope + change / 2) <= 0.01 * (slope @ move):
            return trial, slope + change
        fraction /= 3
    return step, slope


def _truncated_cg(
    step: Array, slope: Array, product: Product, lower: Array, upper: Array, tolerance: float
) -> tuple[Array, Array]:
    """Conjugate gradients on the variables inside the box. Stops at negative curvature, or soon after leaving."""
    free = (step > lower) & (step < upper)
    move, bent = np.zeros_like(step), np.zeros_like(step)
    search = residual = np.where(free, -slope, 0.0)
    first = size = residual @ residual
    for _ in range(min(10 * int(free.sum()), 2000)):
        if size <= tolerance**2:
            break
        change = product(search)
        curvature = search @ change
        if curvature <= 0:
            length = _last_breakpoint(np.clip(step + move, lower, upper), search, lower, upper)
            return move + length * search, bent + length * change
        move, bent = move + size / curvature * search, bent + size / curvature * change
        residual = np.where(free, -slope - bent, 0.0)
        size, previous = residual @ residual, size
        outside = np.linalg.norm(step + move - np.clip(step + move, lower, upper))
        if outside > 0.5 * np.linalg.norm(move) or (outside > 0 and size <= 1e-3 * first):
            break
        search = residual + size / previous * search
    return move, bent
