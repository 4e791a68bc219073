"""A quadratic in a box, from Hessian-vector products: the generalized Cauchy point, then active-set truncated CG.

Both use projected searches, as in Lin and Moré's TRON, so that many bounds can change at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import WHOLE, Spread

Product = Callable[[Array], Array]
ROUNDS, BACKTRACKS, CG_STEPS, CG_STEPS_EACH = 60, 40, 2000, 10  # limits; the last is for each free entry
ARMIJO, BACKTRACK = 0.01, 3  # the share of its slope's promise that a move must gain, or else shrink by
EDGE, FAR, STALLED = 0.999, 1e3, 1e-12  # the ball's edge; times the median room; a relative gain that is none
OUTSIDE, NEARLY_SOLVED = 0.5, 1e-3  # CG stops with this share of its move outside the box, or with any once this far


@dataclass(frozen=True)
class Region:
    """A box that holds zero, cut by a ball on the first `count` entries. It is finite along negative curvature.

    `smooth` preconditions those entries.
    """

    lower: Array
    upper: Array
    radius: float = np.inf
    count: int | None = None
    spread: Spread = WHOLE
    smooth: Product | None = None

    def clip(self, step: Array) -> Array:
        return np.clip(step, self.lower, self.upper)

    def length(self, step: Array) -> float:
        return float(self.spread.norm(step[: self.count]))

    def smoothed(self, vector: Array, free: Array) -> Array:
        if self.smooth is None:
            return vector
        return free * np.concatenate([self.smooth(vector[: self.count]), vector[self.count :]])

    def room(self, step: Array, direction: Array) -> Array:
        """For each entry, the multiple of the direction that takes it to its bound."""
        gaps = np.where(direction > 0, self.upper, self.lower) - step
        return np.divide(gaps, direction, out=np.full(len(step), np.inf), where=direction != 0)

    def far_end(self, step: Array, direction: Array) -> float:
        """A multiple of the direction that leaves the ball, or takes nearly every entry to its bound."""
        if np.isfinite(self.radius) and self.length(direction):
            return 2 * self.radius / self.length(direction)
        room = self.room(step, direction)
        if not self.spread.any(is_finite := np.isfinite(room)):
            return 1.0
        # Entries that barely move would put it astronomically far.
        return min(self.spread.largest(room[is_finite]), FAR * self.spread.median(room[is_finite]))

    def share_in_ball(self, step: Array, move: Array) -> float:
        if self.length(step + move) <= self.radius:
            return 1.0
        along, size = self.spread.dot(step[: self.count], move[: self.count]), self.length(move) ** 2
        return float((np.sqrt(along**2 + size * max(self.radius**2 - self.length(step) ** 2, 0)) - along) / size)


def minimize_in_box(
    gradient: Array, product: Product, region: Region, tolerance: float, start: Array | None = None
) -> tuple[Array, Array]:
    """Lower gradient · d + ½ d · product(d) until its projected gradient is below `tolerance`. Returns d, product(d).

    The search ends where it first meets the ball (Steihaug), before it comes to the roughest directions.
    """
    step, slope, edge, dot = np.zeros_like(gradient), gradient, EDGE * region.radius, region.spread.dot
    if start is not None and region.length(start) < edge:
        start = region.clip(start)
        bent = product(start)
        if dot(start, gradient + bent / 2) < 0:
            step, slope = start, gradient + bent
    for attempt in range(ROUNDS):
        movable = ~(((step <= region.lower) & (slope >= 0)) | ((step >= region.upper) & (slope <= 0)))
        descent = np.where(movable, -slope, 0.0)
        if region.spread.norm(descent) <= (tolerance if attempt else 0.0):
            break
        before = dot(step, gradient + slope) / 2
        bent = product(descent)
        curvature = dot(descent, bent)
        length = dot(descent, descent) / curvature if curvature > 0 else region.far_end(step, descent)
        step, slope = _projected_search(step, slope, length * descent, length * bent, product, region)
        if region.length(step) < edge:
            direction, bent = _truncated_cg(step, slope, product, region, tolerance)
            step, slope = _projected_search(step, slope, direction, bent, product, region)
        after = dot(step, gradient + slope) / 2
        if before - after <= STALLED * abs(after) or region.length(step) >= edge:
            break
    return step, slope - gradient


def _projected_search(
    step: Array, slope: Array, direction: Array, bent: Array, product: Product, region: Region
) -> tuple[Array, Array]:
    """Backtrack along the direction, bent by the box, to a sufficient decrease. `bent` is product(direction)."""
    fraction, spread = 1.0, region.spread
    for _ in range(BACKTRACKS if spread.any(direction) else 0):
        straight = step + fraction * direction
        trial = region.clip(straight)
        change = fraction * bent if spread.same(trial, straight) else product(trial - step)
        if (share := region.share_in_ball(step, trial - step)) < 1:
            trial, change = step + share * (trial - step), share * change
        move = trial - step
        if (promise := spread.dot(slope, move)) < 0 and spread.dot(move, slope + change / 2) <= ARMIJO * promise:
            return trial, slope + change
        fraction /= BACKTRACK
    return step, slope


def _truncated_cg(step: Array, slope: Array, product: Product, region: Region, tolerance: float) -> tuple[Array, Array]:
    """Conjugate gradients on the variables inside the box. Stops at negative curvature, or soon after leaving."""
    free, spread = (step > region.lower) & (step < region.upper), region.spread
    move, bent, search = np.zeros_like(step), np.zeros_like(step), np.zeros_like(step)
    residual, smoothed_size = np.where(free, -slope, 0.0), np.inf
    first = size = spread.dot(residual, residual)
    for _ in range(min(CG_STEPS_EACH * spread.count(free), CG_STEPS)):
        if size <= tolerance**2:
            break
        smoothed = region.smoothed(residual, free)
        smoothed_size, previous = spread.dot(residual, smoothed), smoothed_size
        search = smoothed + smoothed_size / previous * search
        change = product(search)
        curvature = spread.dot(search, change)
        length = smoothed_size / curvature if curvature > 0 else region.far_end(region.clip(step + move), search)
        share = region.share_in_ball(step + move, length * search)
        move, bent = move + share * length * search, bent + share * length * change
        if curvature <= 0 or share < 1:
            break
        residual = np.where(free, -slope - bent, 0.0)
        size, outside = spread.dot(residual, residual), spread.norm(step + move - region.clip(step + move))
        if outside > 0 and (size <= NEARLY_SOLVED * first or outside > OUTSIDE * spread.norm(move)):
            break
    return move, bent
