"""The nearest point of a box that meets a few linear constraints, for any number of variables.

For given multipliers the answer is a clipped vector. So Newton's method runs on the multipliers alone, and maximizes
the dual function, which is concave and piecewise quadratic.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import WHOLE, ControlLayout
from fdrom.base.rounding import ROUND_OFF
from fdrom.optimize.common_tuning import COMMON, backtracking
from fdrom.optimize.qp import solve_qp


class Projected(NamedTuple):
    """`free` marks the entries that no bound holds. `reached` are the rows times the step, and `misses` their distances
    from where the multipliers need them."""

    step: Array
    free: Array
    multipliers: Array
    reached: Array
    misses: Array
    length: float
    dual: float


@dataclass(frozen=True)
class Polytope:
    """The steps d with lower ≤ d ≤ upper, and low ≤ rows · d ≤ high."""

    lower: Array
    upper: Array
    rows: Array
    low: Array
    high: Array
    spread: ControlLayout = WHOLE

    @cached_property
    def _sizes(self) -> Array:
        return self.spread.norm(self.rows)

    def whitened(self, weights: Array) -> "Polytope":
        """The same for √weights · d, whose plain length is that of d in this diagonal norm."""
        roots = np.sqrt(weights)
        return replace(self, lower=self.lower * roots, upper=self.upper * roots, rows=self.rows / roots)

    def nearest(self, target: Array, hint: Array | None = None) -> Projected:
        """If no step meets the rows, this comes near to them, and the multipliers are huge."""
        hint = np.zeros(len(self.low)) if hint is None else hint
        is_usable = np.isfinite(np.where(hint > 0, self.high, self.low)) & (self._sizes > 0)
        here = self._at(target, hint * is_usable)
        noise = ROUND_OFF * self.spread.norm(target)
        for _ in range(COMMON.newton_steps):
            if (np.abs(here.misses) <= self._sizes * (ROUND_OFF * here.length + noise)).all():
                break
            there = self._ascent_step(target, here, noise)
            if there is None:
                break
            here = there
        return here

    def _at(self, target: Array, multipliers: Array) -> Projected:
        unclipped = target - multipliers @ self.rows
        step = np.minimum(np.maximum(unclipped, self.lower), self.upper)
        sums = self.spread.total(np.array([step @ step, step @ target, *(self.rows @ step)]))
        reached = sums[2:]
        floor = np.where(multipliers > 0, self.high, self.low)
        ceiling = np.where(multipliers < 0, self.low, self.high)
        misses = (reached - np.minimum(np.maximum(reached, floor), ceiling)) * (self._sizes > 0)
        dual = sums[0] / 2 - sums[1] + multipliers @ misses
        return Projected(step, step == unclipped, multipliers, reached, misses, sums[0] ** 0.5, dual)

    def _ascent_step(self, target: Array, here: Projected, noise: float) -> Projected | None:
        # The other rows wait until they are missed, as a matrix of all rows would be square in the time steps.
        own = (here.multipliers != 0) | (here.misses != 0)
        working = replace(self, rows=self.rows[own], low=self.low[own], high=self.high[own])
        on_own = here._replace(multipliers=here.multipliers[own], reached=here.reached[own], misses=here.misses[own])
        hessian = self.spread.dot(working.rows * here.free, working.rows.T)
        hessian = hessian + np.diag(ROUND_OFF * working._sizes**2)  # with all entries at bounds it would be zero
        change = np.zeros(len(own))
        change[own] = working._newton_step(on_own, hessian)
        wanted = COMMON.armijo * change[own] @ hessian @ change[own]
        if not wanted:
            return None
        for share in backtracking():
            there = self._at(target, here.multipliers + share * change)
            if there.dual >= here.dual - noise * here.length + share * wanted:
                return there
        return None

    def _newton_step(self, here: Projected, hessian: Array) -> Array:
        """Mostly the same rows stay active, and one small system gives it. Otherwise a quadratic program does."""
        sides = np.sign(np.where(here.multipliers != 0, here.multipliers, here.misses))
        active = sides != 0
        change = np.zeros(len(sides))
        change[active] = np.linalg.solve(hessian[active][:, active], here.misses[active])
        after = here.reached - hessian @ change
        has_flipped = sides * (here.multipliers + change) < 0
        if not np.where(active, has_flipped & (self.low < self.high), (after < self.low) | (after > self.high)).any():
            return change
        used = self._sizes > 0
        unheld = here.reached + hessian @ here.multipliers
        root = np.linalg.cholesky(hessian[used][:, used])
        ones = np.ones(len(root))
        solution = solve_qp(ones, 0 * ones, root, (self.low - unheld)[used], (self.high - unheld)[used])
        change = np.zeros(len(sides))
        if solution is not None:
            change[used] = solution[1] - here.multipliers[used]
        return change
