"""The nearest point of a box that meets a few linear constraints, for any number of variables.

For given multipliers the answer is a clipped vector. So Newton's method runs on the multipliers alone, and climbs the
dual function, which is concave and piecewise quadratic.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import WHOLE, Spread
from fdrom.optimize.qp import solve_qp

NEWTON_STEPS, BACKTRACKS, ARMIJO, BACKTRACK = 30, 30, 0.2, 3
ELASTIC = 1e-12  # the dual's least curvature, as a share of what it has with no entry at a bound
MET, ROUND_OFF = 1e-10, 1e-14  # of the step's length, and of the target's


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
    spread: Spread = WHOLE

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
        here, noise = self._at(target, hint * is_usable), ROUND_OFF * self.spread.norm(target)
        for _ in range(NEWTON_STEPS):
            if (np.abs(here.misses) <= self._sizes * (MET * here.length + noise)).all():
                break
            if (there := self._climbed(target, here, noise)) is None:
                break
            here = there
        return here

    def _at(self, target: Array, multipliers: Array) -> Projected:
        pulled = target - multipliers @ self.rows
        step = np.minimum(np.maximum(pulled, self.lower), self.upper)
        sums = self.spread.total(np.array([step @ step, step @ target, *(self.rows @ step)]))
        reached = sums[2:]
        floor, ceiling = np.where(multipliers > 0, self.high, self.low), np.where(multipliers < 0, self.low, self.high)
        misses = (reached - np.minimum(np.maximum(reached, floor), ceiling)) * (self._sizes > 0)
        dual = sums[0] / 2 - sums[1] + multipliers @ misses
        return Projected(step, step == pulled, multipliers, reached, misses, sums[0] ** 0.5, dual)

    def _climbed(self, target: Array, here: Projected, noise: float) -> Projected | None:
        # The other rows wait until they are missed, as a matrix of all rows would be square in the time steps.
        own = (here.multipliers != 0) | (here.misses != 0)
        working = replace(self, rows=self.rows[own], low=self.low[own], high=self.high[own])
        there = here._replace(multipliers=here.multipliers[own], reached=here.reached[own], misses=here.misses[own])
        bend = self.spread.dot(working.rows * here.free, working.rows.T) + np.diag(ELASTIC * working._sizes**2)
        change = np.zeros(len(own))
        change[own] = working._newton_step(there, bend)
        promise, least, share = ARMIJO * change[own] @ bend @ change[own], here.dual - noise * here.length, 1.0
        for _ in range(BACKTRACKS if promise else 0):
            if (there := self._at(target, here.multipliers + share * change)).dual >= least + share * promise:
                return there
            share /= BACKTRACK
        return None

    def _newton_step(self, here: Projected, bend: Array) -> Array:
        """Mostly the same rows stay active, and one small system gives it. Otherwise a quadratic program does."""
        sides = np.sign(np.where(here.multipliers != 0, here.multipliers, here.misses))
        change, active = np.zeros(len(sides)), sides != 0
        change[active] = np.linalg.solve(bend[active][:, active], here.misses[active])
        after, has_flipped = here.reached - bend @ change, sides * (here.multipliers + change) < 0
        if not np.where(active, has_flipped & (self.low < self.high), (after < self.low) | (after > self.high)).any():
            return change
        used, unheld, change = self._sizes > 0, here.reached + bend @ here.multipliers, np.zeros(len(sides))
        ones, root = np.ones(used.sum()), np.linalg.cholesky(bend[used][:, used])
        if solution := solve_qp(ones, 0 * ones, root, (self.low - unheld)[used], (self.high - unheld)[used]):
            change[used] = solution[1] - here.multipliers[used]
        return change
