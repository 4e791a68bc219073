"""The L-BFGS Hessian in a control's own norm, and its least point within bounds and linear constraints."""

from collections.abc import Callable

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import Spread
from fdrom.optimize.projection import Polytope
from fdrom.optimize.protocol import Norm

PAIRS, MOST_PAIRS, MOST_NUMBERS = 10, 100, 1e6  # a smooth problem keeps more pairs, while a set of them is this small
LEAST_COSINE = 1e-3  # between a step and its change of gradient; below this the pair shows no usable curvature
ROUNDS, ENOUGH = 3, 0.02  # guesses of the active bounds; they end once one adds no more than this share of the gain


class LimitedMemory:
    """B = curvature · G − Uᵀ C⁻¹ U, the compact form of Byrd, Nocedal and Schnabel (1994). G is the norm's matrix.

    It `is_bold` for controls between bounds. Those end a step that is too long, and the curvature changes as they are
    met. So it then keeps few pairs, and takes the lower of the two usual estimates of the curvature that they miss.
    """

    def __init__(self, norm: Norm, spread: Spread, curvature: float, is_bold: bool) -> None:
        affordable = int(np.clip(MOST_NUMBERS / spread.total(len(norm.diagonal)), PAIRS, MOST_PAIRS))
        self.is_bold, self._most = is_bold, PAIRS if is_bold else affordable
        self.norm, self.spread, self.dot, self.curvature = norm, spread, spread.dot, curvature
        self.forget()

    def forget(self) -> None:
        # For each pair: the step s, G s, the gradient's change y, and G⁻¹ y.
        self._pairs = np.zeros((4, 0, len(self.norm.diagonal)))
        self._vectors = self._pairs[0]
        self._core = self._inverse_core = np.zeros((0, 0))

    def learn(self, step: Array, change: Array) -> bool:
        """Takes in the gradient's change over a step, and says whether that curved upward."""
        weighted, solved, dot = self.norm.times(step), self.norm.solve(change[None])[0], self.dot
        bend, length, size = dot(step, change), dot(step, weighted), dot(change, solved)
        if not bend > LEAST_COSINE * np.sqrt(length * size):
            return False
        self._pairs = np.hstack([self._pairs[:, 1 - self._most :], np.array([step, weighted, change, solved])[:, None]])
        self.rescale(bend / length if self.is_bold else size / bend)
        return True

    def rescale(self, curvature: float) -> None:
        self.curvature, (steps, weighted, changes, _) = float(curvature), self._pairs
        self._vectors = np.vstack([curvature * weighted, changes])
        lengths, bends = np.split(self.dot(steps, self._vectors.T), [len(steps)], axis=1)
        below = np.tril(bends, -1)
        self._core = np.block([[lengths, below], [below.T, -np.diag(np.diag(bends))]])
        self._inverse_core = self._inverse(self._core)

    def times(self, vector: Array, shift: float) -> Array:
        """With B + shift · G."""
        bent = self._inverse_core @ self.dot(self._vectors, vector) @ self._vectors
        return (self.curvature + shift) * self.norm.times(vector) - bent

    def solve(self, rows: Array, free: Array, shift: float) -> Array:
        """The inverse of that times each row, on the free entries, by Woodbury's formula."""
        if self.spread.any(~free):
            solved = self.norm.solve(np.vstack([rows, self._vectors]), free)
        else:
            solved = np.vstack([self.norm.solve(rows), self.curvature * self._pairs[0], self._pairs[3]])
        solved /= self.curvature + shift
        plain, vectors = np.split(solved, [len(rows)])
        with_rows, with_vectors = np.split(self.dot(solved, self._vectors.T), [len(rows)])
        return plain + with_rows @ self._inverse(self._core - with_vectors) @ vectors

    def _inverse(self, matrix: Array) -> Array:
        """Its rows go with steps of very unlike lengths, some of which may be parallel."""
        scale = np.abs(np.diag(self._core)) ** -0.5
        try:
            return scale[:, None] * np.linalg.inv(scale[:, None] * matrix * scale) * scale
        except np.linalg.LinAlgError:
            return np.zeros_like(matrix)


def least_point(
    hessian: LimitedMemory, shift: float, gradient: Array, region: Polytope, start: Array, hint: Array
) -> tuple[Array, Array]:
    """Lowers gradient · d + ½ d · (B + shift · G) d, from a `start` in the region. Returns d and the multipliers.

    A projection guesses which bounds and constraints are active, and Newton's step on the rest improves the guess.
    """
    spread, weights = region.spread, (hessian.curvature + shift) * hessian.norm.diagonal
    whitened, roots = region.whitened(weights), np.sqrt(weights)

    def slope_at(step: Array) -> Array:
        return gradient + hessian.times(step, shift)

    guess, best, gain, free, active = start, start, 0.0, None, hint != 0
    guess_slope = best_slope = slope_at(start) if spread.any(start) else gradient
    for number in range(1 + ROUNDS):
        found = whitened.nearest(guess * roots - guess_slope / roots, hint)
        step, hint = found.step / roots, found.multipliers
        slope = slope_at(step)
        best, best_slope, gained = _between(best, best_slope, step, slope, spread.dot)
        gain += gained
        is_settled = free is not None and spread.same(free, found.free) and np.array_equal(active, hint != 0)
        if is_settled or number == ROUNDS or (number > 1 and gained <= ENOUGH * gain):
            break
        free, active = found.free, hint != 0
        rows = region.rows[active | (region.low == region.high)]
        descent, *normals = solved = hessian.solve(np.vstack([-slope, rows]), found.free, shift)
        along, *bends = spread.dot(solved, rows.T)
        guess = step + descent - (np.linalg.lstsq(bends, along)[0] @ solved[1:] if normals else 0.0)
        guess_slope = slope_at(guess)
    return best, hint


def _between(one: Array, slope: Array, other: Array, other_slope: Array, dot: Callable) -> tuple[Array, Array, float]:
    """The least point between two, its slope, and its gain on the first."""
    move, change = other - one, other_slope - slope
    fall, bend = -dot(slope, move), dot(change, move)
    share = float(np.clip(fall / bend, 0, 1)) if bend > 0 else float(fall > 0)
    return one + share * move, slope + share * change, share * (fall - share * bend / 2)
