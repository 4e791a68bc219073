"""The SQP step for a few controls: a quadratic program within a ball, by shifts of the Hessian's eigenvalues.

Where the ball cannot meet the linearized constraints, they are relaxed to the best that a normal step within a share of
it attains (Byrd and Omojokun).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from fdrom.arrays import Array
from fdrom.base.rounding import EPSILON, HALF_PRECISION
from fdrom.optimize.convexity import is_convex
from fdrom.optimize.feasibility import least_violation
from fdrom.optimize.limits import Limits
from fdrom.optimize.qp import solve_qp
from fdrom.optimize.quadratic import SHARES, Quadratic, Step
from fdrom.optimize.shift_search import fit_to_radius

Solution = tuple[Array, Array]  # a whitened step, and the multipliers of the constraints and then of the bounds


@dataclass(frozen=True)
class ProgramTuning:
    # Of the radius. From a longer convex step, negative curvature led the oven far astray.
    short: float = 1e-2
    saddle_gain: float = 100.0  # times a convex step's: negative curvature leads to ruinous steps where it gains less


TUNING = ProgramTuning()


class WhitenedProgram:
    """In whitened controls, as the `hessian` is. The rows are the constraints, and then the bounds."""

    def __init__(self, model: Quadratic, hessian: Array, limits: Limits, radius: float) -> None:
        self.model = model
        self.hessian = hessian
        self.radius = radius
        self.count = len(limits.floor)
        self.metric = model.metric.dense()
        self.gradient = self.metric.whitened_gradients(model.gradients[0])
        region = self.metric.whitened(limits.linearized(model.x, model.values, model.gradients))
        self.rows = region.rows
        # Limits far outside the ball would only cost digits.
        span = 2 * radius * np.linalg.norm(self.rows, axis=1)
        low = np.where(region.low < -span, -np.inf, region.low)
        high = np.where(region.high > span, np.inf, region.high)
        self.normal = self._normal_step(low, high)
        reached = self.rows @ self.normal
        self.low = np.minimum(low, reached)
        self.high = np.maximum(high, reached)

    def solve(self, stand_in: Array) -> Step:
        """`stand_in` gives the first guess of the step. It is the Hessian, or a convex matrix in its place."""
        solution = self._minimize(stand_in, self.gradient, self.low, self.high)
        step, multipliers = solution or (self.normal, np.zeros(len(self.rows)))
        hessian = stand_in
        if not is_convex(self.hessian):
            if (exact := self._on_active_rows(step, multipliers, stand_in)) is not None:
                step, multipliers = exact
                hessian = self.hessian
            if (beyond := self._off_a_bound(step, multipliers)) is not None:
                step = beyond
                hessian = self.hessian
        change = self.metric.unwhitened(step)
        values = self.model.values + self.model.gradients @ change
        values[0] += step @ hessian @ step / 2
        is_cut_short = bool(np.linalg.norm(self.normal) > SHARES.filled * SHARES.normal * self.radius)
        length = float(np.linalg.norm(step))
        return Step(change, length, values, multipliers[: self.count], self.model.hessian, is_cut_short)

    def _normal_step(self, low: Array, high: Array) -> Array:
        size = len(self.gradient)
        room = SHARES.normal * self.radius
        exact = solve_qp(np.ones(size), np.zeros(size), self.rows, low, high)
        if exact is not None and np.linalg.norm(exact[0]) <= room:
            return exact[0]
        # Least squares on the violation, damped until the step fits.
        excess = np.clip(0.0, low, high)[: self.count]
        natural = np.linalg.norm(self.rows[: self.count]) * np.linalg.norm(excess) / room

        def damped(damping: float) -> Solution:
            return least_violation(self.rows, low, high, self.count, damping), np.zeros(len(self.rows))

        # Some damping always stays, so that dependent constraints still have one normal step.
        solution = fit_to_radius(damped, _length, HALF_PRECISION * natural, 2 * natural, room) if natural > 0 else None
        return np.zeros(size) if solution is None else solution[0]

    def _minimize(self, hessian: Array, gradient: Array, low: Array, high: Array) -> Solution | None:
        eigenvalues, vectors = np.linalg.eigh(hessian)
        rotated_rows = self.rows @ vectors
        rotated_gradient = gradient @ vectors
        # At this shift, a linear model's step would fill the ball.
        natural = max(np.linalg.norm(gradient) / self.radius, EPSILON * np.abs(eigenvalues).max()) or 1.0

        def shifted(shift: float) -> Solution | None:
            curvatures = eigenvalues - min(eigenvalues[0], 0.0) + shift
            solution = solve_qp(curvatures, rotated_gradient, rotated_rows, low, high)
            return solution and (vectors @ solution[0], solution[1])

        # A flatter program loses its digits in `solve_qp`, and beside a larger shift the model is lost.
        least = max(HALF_PRECISION * natural - max(eigenvalues[0], 0.0), EPSILON * natural)
        most = (natural + np.abs(eigenvalues).max()) / HALF_PRECISION
        return fit_to_radius(shifted, _length, least, most, self.radius)

    def _on_active_rows(self, step: Array, multipliers: Array, stand_in: Array) -> Solution | None:
        """A step for the true Hessian, which at a minimum need be convex only along the active rows."""
        active = (multipliers != 0) | (self.low == self.high)
        rows = self.rows[active & self.rows.any(axis=1)]
        tangents = null_space(rows / np.linalg.norm(rows, axis=1)[:, None]) if len(rows) else np.eye(len(step))
        reduced = tangents.T @ self.hessian @ tangents
        if not is_convex(reduced):
            direction = tangents @ np.linalg.eigh(reduced)[1][:, 0]
            return self._off_a_saddle(step, multipliers, stand_in, direction)
        projector = tangents @ tangents.T
        reached = self.rows @ step
        hessian = projector @ self.hessian @ projector + np.eye(len(step)) - projector
        gradient = projector @ (self.gradient + self.hessian @ (step - projector @ step))
        solution = self._minimize(hessian, gradient, *np.where(active, reached, [self.low, self.high]))
        if solution is None:
            return None
        step = solution[0]
        binding = active | (solution[1] != 0)
        multipliers = np.zeros(len(self.rows))
        multipliers[binding] = np.linalg.lstsq(self.rows[binding].T, -self.gradient - self.hessian @ step)[0]
        return (step, multipliers) if self._value(step) <= max(self._value(self.normal), 0) else None

    def _value(self, step: Array, hessian: Array | None = None) -> float:
        return float(step @ (self.gradient + (self.hessian if hessian is None else hessian) @ step / 2))

    def _off_a_saddle(self, step: Array, multipliers: Array, stand_in: Array, direction: Array) -> Solution | None:
        """Along a direction of negative curvature, where the convex model has next to nothing left to offer."""
        best = min((self._far_along(step, sign * direction) for sign in (1, -1)), key=self._value)
        if np.linalg.norm(step) > TUNING.short * self.radius:
            return None
        # The second term is the noise of a differenced Hessian.
        enough = max(TUNING.saddle_gain * abs(self._value(step, stand_in)), HALF_PRECISION)
        return (best, multipliers) if -self._value(best) > enough else None

    def _far_along(self, step: Array, direction: Array) -> Array:
        """As far along a unit direction as the rows and the radius allow."""
        rates = self.rows @ direction
        moving = np.abs(rates) > HALF_PRECISION * np.linalg.norm(self.rows, axis=1)
        room = (np.where(rates > 0, self.high, self.low) - self.rows @ step)[moving] / rates[moving]
        return step + max(0.0, room.min(initial=self.radius - np.linalg.norm(step))) * direction

    def _off_a_bound(self, step: Array, multipliers: Array) -> Array | None:
        """A start on a bound may be held there by a slight gradient, which negative curvature soon outweighs."""
        active = np.flatnonzero((multipliers != 0) | (self.low == self.high))
        if np.linalg.norm(step) > HALF_PRECISION * self.radius or not len(active):
            return None
        leaving = np.linalg.pinv(self.rows[active]).T * -np.sign(multipliers[active])[:, None]
        directions = [own / np.linalg.norm(own) for own in leaving[active >= self.count] if own.any()]
        best = min([step, *(self._far_along(step, direction) for direction in directions)], key=self._value)
        return best if self._value(best) < -max(self.gradient @ best, HALF_PRECISION) else None


def _length(solution: Solution) -> float:
    return float(np.linalg.norm(solution[0]))
