"""The L-BFGS Hessian in a control's own norm, and its least point within bounds and linear constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import ControlLayout
from fdrom.base.rounding import HALF_PRECISION
from fdrom.optimize.metric import Norm
from fdrom.optimize.projection import Polytope


@dataclass(frozen=True)
class LimitedMemoryTuning:
    pairs: int = 10  # between bounds, older pairs tell of controls that have since been fixed
    most_pairs: int = 100  # a smooth problem gains from more,
    most_numbers: float = 1e6  # while a set of them is so small that it costs far less than a solve
    rounds: int = 3  # guesses of the active bounds, each of which costs a solve with the norm for every pair


TUNING = LimitedMemoryTuning()


class LimitedMemory:
    """B = curvature · G − Uᵀ C⁻¹ U, the compact form of Byrd, Nocedal and Schnabel (1994). G is the norm's matrix.

    It `is_bounded` for controls between bounds. Those end a step that is too long, and the curvature changes as they
    are met. So it then keeps few pairs, and takes the lower of the two usual estimates of the curvature that they miss.
    """

    def __init__(self, norm: Norm, spread: ControlLayout, curvature: float, is_bounded: bool) -> None:
        self.norm = norm
        self.spread = spread
        self.curvature = curvature
        self.is_bounded = is_bounded
        affordable = np.clip(TUNING.most_numbers / spread.total(len(norm.diagonal)), TUNING.pairs, TUNING.most_pairs)
        self._most = TUNING.pairs if is_bounded else int(affordable)
        # For each pair: the step s, G s, the gradient's change y, and G⁻¹ y.
        self._pairs = np.zeros((4, 0, len(self.norm.diagonal)))
        self._vectors = self._pairs[0]
        self._core = np.zeros((0, 0))
        self._inverse_core = self._core

    def learn(self, step: Array, change: Array) -> bool:
        """Takes in the gradient's change over a step, and says whether that curved upward."""
        weighted = self.norm.times(step)
        solved = self.norm.solve(change[None])[0]
        curvature = self.spread.dot(step, change)
        step_size = self.spread.dot(step, weighted)
        change_size = self.spread.dot(change, solved)
        if not curvature > HALF_PRECISION * np.sqrt(step_size * change_size):
            return False
        self._pairs = np.hstack([self._pairs[:, 1 - self._most :], np.array([step, weighted, change, solved])[:, None]])
        self._rescale(curvature / step_size if self.is_bounded else change_size / curvature)
        return True

    def halve(self) -> None:
        """The whole of B, as its pairs alone may be what keeps the steps short."""
        self._pairs[2:] /= 2
        self._rescale(self.curvature / 2)

    def _rescale(self, curvature: float) -> None:
        self.curvature = float(curvature)
        steps, weighted, changes, _ = self._pairs
        self._vectors = np.vstack([curvature * weighted, changes])
        sizes, curvatures = np.split(self.spread.dot(steps, self._vectors.T), [len(steps)], axis=1)
        below = np.tril(curvatures, -1)
        self._core = np.block([[sizes, below], [below.T, -np.diag(np.diag(curvatures))]])
        self._inverse_core = self._inverse(self._core)

    def times(self, vector: Array, shift: float) -> Array:
        """With B + shift · G."""
        low_rank = self._inverse_core @ self.spread.dot(self._vectors, vector) @ self._vectors
        return (self.curvature + shift) * self.norm.times(vector) - low_rank

    def solve(self, rows: Array, free: Array, shift: float) -> Array:
        """The inverse of that times each row, on the free entries, by Woodbury's formula."""
        if self.spread.any(~free):
            solved = self.norm.solve(np.vstack([rows, self._vectors]), free)
        else:
            solved = np.vstack([self.norm.solve(rows), self.curvature * self._pairs[0], self._pairs[3]])
        solved /= self.curvature + shift
        plain, vectors = np.split(solved, [len(rows)])
        with_rows, with_vectors = np.split(self.spread.dot(solved, self._vectors.T), [len(rows)])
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
    spread = region.spread
    weights = (hessian.curvature + shift) * hessian.norm.diagonal
    roots = np.sqrt(weights)
    whitened = region.whitened(weights)

    def gradient_at(step: Array) -> Array:
        return gradient + hessian.times(step, shift)

    guess = best = start
    at_guess = at_best = gradient_at(start) if spread.any(start) else gradient
    free = None
    active = hint != 0
    for number in range(1 + TUNING.rounds):
        found = whitened.nearest(guess * roots - at_guess / roots, hint)
        hint = found.multipliers
        step = found.step / roots
        at_step = gradient_at(step)
        best, at_best = _between(best, at_best, step, at_step, spread.dot)
        is_settled = free is not None and spread.same(free, found.free) and np.array_equal(active, hint != 0)
        if is_settled or number == TUNING.rounds:
            break
        free = found.free
        active = hint != 0
        rows = region.rows[active | (region.low == region.high)]
        solved = hessian.solve(np.vstack([-at_step, rows]), free, shift)
        guess = step + solved[0]
        if len(rows):  # Newton's step is taken back onto them
            products = spread.dot(solved, rows.T)
            guess = guess - np.linalg.lstsq(products[1:], products[0])[0] @ solved[1:]
        at_guess = gradient_at(guess)
    return best, hint


def _between(one: Array, at_one: Array, other: Array, at_other: Array, dot: Callable) -> tuple[Array, Array]:
    """The least point between two, from the gradients at both. Returns it and its gradient."""
    move = other - one
    change = at_other - at_one
    fall = -dot(at_one, move)
    curvature = dot(change, move)
    share = float(np.clip(fall / curvature, 0, 1)) if curvature > 0 else float(fall > 0)
    return one + share * move, at_one + share * change
