"""A quadratic in a box, from Hessian-vector products: the generalized Cauchy point, then active-set truncated CG.

Both use projected searches, as in Lin and Moré's TRON, so that many bounds can change at once. The *image* of a
vector is the Hessian times it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import WHOLE, ControlLayout
from fdrom.base.rounding import EPSILON, HALF_PRECISION, ROUND_OFF
from fdrom.optimize.common_tuning import COMMON, backtracking

Product = Callable[[Array], Array]


@dataclass(frozen=True)
class BoxTuning:
    rounds: int = 60  # guesses of the active bounds; any of them gives a usable step, so this only caps the cost
    cg_steps: int = 2000  # the same for conjugate gradients
    outside: float = 0.5  # CG stops with this share of its move outside the box, or with any once it gains a digit


TUNING = BoxTuning()


@dataclass(frozen=True)
class Region:
    """A box that holds zero, cut by a ball on the first `count` entries. It is finite along negative curvature.

    The `preconditioner` is for those entries.
    """

    lower: Array
    upper: Array
    radius: float = np.inf
    count: int | None = None
    spread: ControlLayout = WHOLE
    preconditioner: Product | None = None

    def clip(self, step: Array) -> Array:
        return np.clip(step, self.lower, self.upper)

    def length(self, step: Array) -> float:
        return float(self.spread.norm(step[: self.count]))

    def is_inside_the_ball(self, step: Array) -> bool:
        return self.length(step) < (1 - HALF_PRECISION) * self.radius

    def preconditioned(self, vector: Array, free: Array) -> Array:
        if self.preconditioner is None:
            return vector
        return free * np.concatenate([self.preconditioner(vector[: self.count]), vector[self.count :]])

    def room(self, step: Array, direction: Array) -> Array:
        """For each entry, the multiple of the direction that takes it to its bound."""
        gaps = np.where(direction > 0, self.upper, self.lower) - step
        return np.divide(gaps, direction, out=np.full(len(step), np.inf), where=direction != 0)

    def far_end(self, direction: Array) -> float:
        """A multiple of the direction that leaves the ball, or else is as long as the box is wide."""
        width = 2 * self.radius if np.isfinite(self.radius) else self.length(self.upper - self.lower)
        length = self.length(direction)
        return width / length if length and np.isfinite(width) else 1.0

    def share_in_ball(self, step: Array, move: Array) -> float:
        if self.length(step + move) <= self.radius:
            return 1.0
        along = self.spread.dot(step[: self.count], move[: self.count])
        size = self.length(move) ** 2
        return float((np.sqrt(along**2 + size * max(self.radius**2 - self.length(step) ** 2, 0)) - along) / size)


def minimize_in_box(
    first_gradient: Array, product: Product, region: Region, tolerance: float, start: Array | None = None
) -> tuple[Array, Array]:
    """Lower first_gradient · d + ½ d · product(d) until its projected gradient is below `tolerance`.

    Returns d and its image. The search ends where it first meets the ball (Steihaug), before it comes to the roughest
    directions.
    """
    dot = region.spread.dot
    step = np.zeros_like(first_gradient)
    gradient = first_gradient
    if start is not None and region.is_inside_the_ball(start):
        start = region.clip(start)
        image = product(start)
        if dot(start, first_gradient + image / 2) < 0:
            step = start
            gradient = first_gradient + image
    for attempt in range(TUNING.rounds):
        is_held = ((step <= region.lower) & (gradient >= 0)) | ((step >= region.upper) & (gradient <= 0))
        descent = np.where(is_held, 0.0, -gradient)
        if region.spread.norm(descent) <= (tolerance if attempt else 0.0):
            break
        before = dot(step, first_gradient + gradient) / 2
        image = product(descent)
        curvature = dot(descent, image)
        length = dot(descent, descent) / curvature if curvature > 0 else region.far_end(descent)
        step, gradient = _projected_search(step, gradient, length * descent, length * image, product, region)
        if region.is_inside_the_ball(step):
            direction, image = _truncated_cg(step, gradient, product, region, tolerance)
            step, gradient = _projected_search(step, gradient, direction, image, product, region)
        after = dot(step, first_gradient + gradient) / 2
        if before - after <= ROUND_OFF * abs(after) or not region.is_inside_the_ball(step):
            break
    return step, gradient - first_gradient


def _projected_search(
    step: Array, gradient: Array, direction: Array, image: Array, product: Product, region: Region
) -> tuple[Array, Array]:
    """Backtrack along the direction, which has this `image`, to a sufficient decrease within the box."""
    spread = region.spread
    if not spread.any(direction):
        return step, gradient
    for fraction in backtracking():
        straight = step + fraction * direction
        trial = region.clip(straight)
        change = fraction * image if spread.same(trial, straight) else product(trial - step)
        share = region.share_in_ball(step, trial - step)
        if share < 1:
            trial = step + share * (trial - step)
            change = share * change
        move = trial - step
        derivative = spread.dot(gradient, move)
        if derivative < 0 and spread.dot(move, gradient + change / 2) <= COMMON.armijo * derivative:
            return trial, gradient + change
    return step, gradient


def _truncated_cg(
    step: Array, gradient: Array, product: Product, region: Region, tolerance: float
) -> tuple[Array, Array]:
    """Conjugate gradients on the variables inside the box. Stops at negative curvature, or soon after leaving."""
    spread = region.spread
    free = (step > region.lower) & (step < region.upper)
    move = np.zeros_like(step)
    image = np.zeros_like(step)
    search = np.zeros_like(step)
    residual = np.where(free, -gradient, 0.0)
    size = spread.dot(residual, residual)
    first_size = size
    weighted_size = np.inf
    for _ in range(TUNING.cg_steps):
        if size <= max(tolerance**2, EPSILON**2 * first_size):
            break
        preconditioned = region.preconditioned(residual, free)
        previous = weighted_size
        weighted_size = spread.dot(residual, preconditioned)
        search = preconditioned + weighted_size / previous * search
        change = product(search)
        curvature = spread.dot(search, change)
        length = weighted_size / curvature if curvature > 0 else region.far_end(search)
        share = region.share_in_ball(step + move, length * search)
        move = move + share * length * search
        image = image + share * length * change
        if curvature <= 0 or share < 1:
            break
        residual = residual - length * free * change
        size = spread.dot(residual, residual)
        outside = spread.norm(step + move - region.clip(step + move))
        is_nearly_solved = size <= COMMON.forcing**2 * first_size
        if outside > 0 and (is_nearly_solved or outside > TUNING.outside * spread.norm(move)):
            break
    return move, image
