"""The SQP step: the quadratic model, minimized over the linearized constraints, the bounds and the trust region.

Where the region cannot meet the linearized constraints, they are relaxed to the best that a normal step within
80 % of it attains (Byrd and Omojokun).
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from fdrom.arrays import Array
from fdrom.optimize.curvature import convex_stand_in, is_convex
from fdrom.optimize.feasibility import least_violation
from fdrom.optimize.matrix_free import NORMAL_SHARE, matrix_free_step
from fdrom.optimize.penalized import AT_EDGE, FILLED, Search, Step
from fdrom.optimize.protocol import Limits, Local, Quadratic
from fdrom.optimize.qp import solve_qp, whitening

Solution = tuple[Array, Array]  # a whitened step, and the multipliers of the constraints and then of the bounds
# The shift of the Hessian that fits a step to the radius: its floors, relative to the natural one, and its search.
LEAST_DAMPING, LEAST_CURVATURE, LEAST_SHIFT, LEAST_NATURAL = 1e-9, 1e-7, 1e-14, 1e-30
GROWTH, GROWTHS, CLOSE, NARROW = 10, 30, 0.95, 1.01
# Negative curvature is followed from a step this short, if it gains so many times more, and more than noise.
SHORT, SADDLE_GAIN, LEAST_GAIN, NONE = 1e-2, 100, 1e-8, 1e-10


def constrained_step(local: Local, limits: Limits, radius: float, multipliers: Array, search: Search) -> Step:
    if callable(local.quadratic.hessian):
        return matrix_free_step(local, limits, radius, multipliers, search)
    while True:
        step = _Dense(local.quadratic, limits, radius).solve(search.convexify)
        if not local.sharpen(step.change, search.tolerance):
            return step


class _Dense:
    """In whitened controls, where the trust region is a ball. The rows are the constraints, then the bounds."""

    def __init__(self, model: Quadratic, limits: Limits, radius: float) -> None:
        assert not callable(model.hessian)
        self.model, self.radius, self.count = model, radius, len(limits.floor)
        self.basis = basis = whitening(model.metric)
        self.gradient, self.hessian = model.gradients[0] @ basis, basis.T @ model.hessian @ basis
        self.rows = np.vstack([model.gradients[1:] @ basis, basis])
        self.low = np.r_[limits.floor - model.values[1:], limits.lower - model.x]
        self.high = np.r_[limits.ceiling - model.values[1:], limits.upper - model.x]
        span = 2 * radius * np.linalg.norm(self.rows, axis=1)
        self.low[self.low < -span], self.high[self.high > span] = -np.inf, np.inf
        self.normal = self._normal_step()
        reached = self.rows @ self.normal
        self.low, self.high = np.minimum(self.low, reached), np.maximum(self.high, reached)

    def _normal_step(self) -> Array:
        size, room = len(self.gradient), NORMAL_SHARE * self.radius
        exact = solve_qp(np.ones(size), np.zeros(size), self.rows, self.low, self.high)
        if exact is not None and np.linalg.norm(exact[0]) <= room:
            return exact[0]
        # Least squares on the violation, damped until the step fits.
        excess = np.clip(0.0, self.low, self.high)[: self.count]
        most = np.linalg.norm(self.rows[: self.count]) * np.linalg.norm(excess) / room

        def damped(shift: float) -> Solution:
            return least_violation(self.rows, self.low, self.high, self.count, shift), np.zeros(len(self.rows))

        solution = _fit(damped, LEAST_DAMPING * most, most, room) if most > 0 else None
        return np.zeros(size) if solution is None else solution[0]

    def _minimize(self, hessian: Array, gradient: Array, low: Array, high: Array) -> Solution | None:
        eigenvalues, vectors = np.linalg.eigh(hessian)
        rows, rotated = self.rows @ vectors, gradient @ vectors
        natural = max(np.linalg.norm(gradient) / self.radius, LEAST_NATURAL)

        def shifted(shift: float) -> Solution | None:
            solution = solve_qp(eigenvalues - min(eigenvalues[0], 0.0) + shift, rotated, rows, low, high)
            return solution and (vectors @ solution[0], solution[1])

        least = max(LEAST_CURVATURE * natural - max(eigenvalues[0], 0.0), LEAST_SHIFT * natural)
        return _fit(shifted, least, GROWTH * natural, self.radius)

    def solve(self, convexify: bool) -> Step:
        hessian, convex = self.hessian, is_convex(self.hessian)
        if convexify and not convex:
            alternative = self.model.gauss_newton
            hessian = convex_stand_in(hessian, None if alternative is None else self.basis.T @ alternative @ self.basis)
        solution = self._minimize(hessian, self.gradient, self.low, self.high)
        step, multipliers = solution or (self.normal, np.zeros(len(self.rows)))
        if not convex and (exact := self._on_active_rows(step, multipliers, hessian)) is not None:
            hessian, (step, multipliers) = self.hessian, exact
        if not convex and (beyond := self._over_a_rise(step, multipliers)) is not None:
            hessian, step = self.hessian, beyond
        change = self.basis @ step
        values = self.model.values + self.model.gradients @ change
        values[0] += step @ hessian @ step / 2
        is_cut_short = bool(np.linalg.norm(self.normal) > FILLED * NORMAL_SHARE * self.radius)
        return Step(change, float(np.linalg.norm(step)), values, multipliers[: self.count], is_cut_short)

    def _on_active_rows(self, step: Array, multipliers: Array, stand_in: Array) -> Solution | None:
        """A step for the true Hessian, which at a minimum need be convex only along the active rows."""
        active = (multipliers != 0) | (self.low == self.high)
        rows = self.rows[active & self.rows.any(axis=1)]
        tangents = null_space(rows / np.linalg.norm(rows, axis=1)[:, None]) if len(rows) else np.eye(len(step))
        reduced = tangents.T @ self.hessian @ tangents
        if not is_convex(reduced):
            down = tangents @ np.linalg.eigh(reduced)[1][:, 0]
            return self._along_negative_curvature(step, multipliers, stand_in, down)
        along, reached = tangents @ tangents.T, self.rows @ step
        hessian = along @ self.hessian @ along + np.eye(len(step)) - along
        gradient = along @ (self.gradient + self.hessian @ (step - along @ step))
        solution = self._minimize(hessian, gradient, *np.where(active, reached, [self.low, self.high]))
        if solution is None:
            return None
        step, binding = solution[0], active | (solution[1] != 0)
        multipliers = np.zeros(len(self.rows))
        multipliers[binding] = np.linalg.lstsq(self.rows[binding].T, -self.gradient - self.hessian @ step)[0]
        return (step, multipliers) if self._value(step) <= max(self._value(self.normal), 0) else None

    def _value(self, step: Array, hessian: Array | None = None) -> float:
        return float(step @ (self.gradient + (self.hessian if hessian is None else hessian) @ step / 2))

    def _along_negative_curvature(self, step: Array, multipliers: Array, convex: Array, down: Array) -> Solution | None:
        """Leave a saddle: taken only where the convex model has next to nothing left to offer."""
        if np.linalg.norm(step) > SHORT * self.radius:
            return None
        best = min((self._far_along(step, sign * down) for sign in (1, -1)), key=self._value)
        enough = max(SADDLE_GAIN * abs(self._value(step, convex)), LEAST_GAIN)
        return (best, multipliers) if -self._value(best) > enough else None

    def _far_along(self, step: Array, direction: Array) -> Array:
        """As far along a unit direction as the rows and the radius allow."""
        rates = self.rows @ direction
        moving = np.abs(rates) > NONE * np.linalg.norm(self.rows, axis=1)
        room = (np.where(rates > 0, self.high, self.low) - self.rows @ step)[moving] / rates[moving]
        return step + max(0.0, room.min(initial=AT_EDGE * self.radius)) * direction

    def _over_a_rise(self, step: Array, multipliers: Array) -> Array | None:
        """A start on a bound may be held there by a slight slope, which negative curvature soon outweighs."""
        active = np.flatnonzero((multipliers != 0) | (self.low == self.high))
        if np.linalg.norm(step) > NONE * self.radius or not len(active):
            return None
        leaving = np.linalg.pinv(self.rows[active]).T * -np.sign(multipliers[active])[:, None]
        directions = [d / np.linalg.norm(d) for d in leaving[active >= self.count] if d.any()]
        best = min([step, *(self._far_along(step, d) for d in directions)], key=self._value)
        return best if self._value(best) < -max(self.gradient @ best, LEAST_GAIN) else None


def _fit(solve: Callable[[float], Solution | None], least: float, most: float, radius: float) -> Solution | None:
    """The solution at the least shift whose step fits in the radius, to a few percent. Steps shorten as it grows."""
    inside = solve(least)
    if inside is not None and np.linalg.norm(inside[0]) <= radius:
        return inside
    for _ in range(GROWTHS):
        inside = solve(most)
        if inside is not None and np.linalg.norm(inside[0]) <= radius:
            break
        least, most = most, GROWTH * most
    else:
        return None
    while np.linalg.norm(inside[0]) < CLOSE * radius and most > NARROW * least:
        middle = np.sqrt(least * most)
        solution = solve(middle)
        if solution is not None and np.linalg.norm(solution[0]) <= radius:
            inside, most = solution, middle
        else:
            least = middle
    return inside
