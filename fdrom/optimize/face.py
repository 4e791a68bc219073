"""The bounds and constraints that hold a point, and the steps that keep to them."""

from copy import copy
from dataclasses import replace

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.criticality import criticality
from fdrom.optimize.projection import Polytope
from fdrom.optimize.protocol import Limits, Point

DEPENDENT = 1e-13  # an eigenvalue of the unit rows' Gram matrix, relative to the largest, that adds no condition


class Face:
    """Steps are in whitened controls, `roots` · change, and `region` has those that are feasible to first order.

    A limit holds the point if a gradient step of length `reach` would press on it, or if it is `violated`. `is_dense`
    says that the controls are few.
    """

    def __init__(
        self, point: Point, limits: Limits, roots: Array, reach: float, is_dense: bool, violated: Array
    ) -> None:
        self.roots, self.spread, self.is_dense = roots, limits.spread, is_dense
        self.gradients = point.gradients / roots
        lower, upper = (limits.lower - point.x) * roots, (limits.upper - point.x) * roots
        low, high = limits.floor - point.values[1:], limits.ceiling - point.values[1:]
        self.region = Polytope(lower, upper, self.gradients[1:], low, high, self.spread)
        self._reach, self._steepness = reach, float(self.spread.norm(self.gradients[0]))
        self.multipliers = self._multipliers()
        self.gradient = np.r_[1.0, self.multipliers] @ self.gradients
        self.active = (self.multipliers != 0) | (low == high) | violated
        self.gaps = np.select([self.multipliers > 0, self.multipliers < 0], [high, low], np.clip(0.0, low, high))
        self.gaps *= self.active

    def _multipliers(self) -> Array:
        region, multipliers = self.region, np.zeros(len(self.region.low))
        sizes = self.spread.norm(region.rows)
        near = (sizes > 0) & (np.minimum(-region.low, region.high) <= self._reach * sizes)
        if not self._steepness or not near.any():
            return multipliers
        units, ones = self._reach * sizes[near], np.ones(len(self.roots))
        bounds = region.lower / self._reach, region.upper / self._reach
        limits = Limits(*bounds, region.low[near] / units, region.high[near] / units, self.spread)
        rows = self.gradients[np.r_[True, near]] / np.r_[self._steepness, sizes[near]][:, None]
        found = criticality(0 * ones, np.zeros(len(rows)), rows, limits, np.diag(ones) if self.is_dense else ones)[1]
        multipliers[near] = found * self._steepness / sizes[near]
        return multipliers

    def hold(self, noise: float) -> None:
        """Fixes the controls that a gradient above `noise` presses on a bound, and finds the step `onto` the face."""
        region, size = self.region, np.abs(self.gradient)
        distances = np.where(self.gradient > 0, region.lower, region.upper)
        is_pressed = (size > noise) & (np.abs(distances) <= self._reach * size / (self._steepness or 1.0))
        self.free = ~is_pressed & (region.lower < region.upper)
        onto_bounds = np.where(is_pressed, distances, 0.0)
        rows = region.rows[self.active] * self.free
        sizes = self.spread.norm(rows)
        sizes = np.where(sizes > 0, sizes, np.inf)
        rows = rows / sizes[:, None]
        eigenvalues, vectors = np.linalg.eigh(self.spread.dot(rows, rows.T))
        kept = eigenvalues > DEPENDENT * eigenvalues.max(initial=0.0)
        mixtures = (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T
        self._rows, self._mixtures = rows, mixtures  # whose product has orthonormal rows, and may be too large to keep
        gaps = self.gaps[self.active] - self.spread.dot(region.rows[self.active], onto_bounds)
        self.onto = onto_bounds + mixtures @ (gaps / sizes) @ mixtures @ rows
        is_inside = (region.low < 0) & (region.high > 0)
        self.is_reaching = self.spread.any(onto_bounds) or bool(self.gaps[is_inside].any())  # for a limit not yet met
        self.dimension = self.spread.count(self.free) - len(mixtures)
        # To first order, how much the objective changes on the way there, without credit for what cancels.
        self.slack = float(self.spread.dot(size, np.abs(onto_bounds)) + np.abs(self.multipliers) @ np.abs(self.gaps))

    def along(self, vector: Array) -> Array:
        """Its part that moves no held control and no active constraint."""
        vector = vector * self.free
        for _ in range(2):  # the second pass removes the first one's round-off
            vector = vector - self._mixtures @ self.spread.dot(self._rows, vector) @ self._mixtures @ self._rows
        return vector

    def released(self) -> "Face":
        """With only the controls held whose bounds are equal."""
        whole = copy(self)
        whole.free, whole._mixtures = self.region.lower < self.region.upper, self._mixtures[:0]
        whole.dimension = self.spread.count(whole.free)
        return whole

    def allows(self, step: Array) -> bool:
        """Whether a step along the face crosses no other limit."""
        region, after = self.region, self.spread.dot(self.region.rows, step)
        crosses_a_bound = self.spread.any(self.free & ((step < region.lower) | (step > region.upper)))
        return not crosses_a_bound and not (~self.active & ((after < region.low) | (after > region.high))).any()

    def nearest(self, step: Array) -> Array:
        """The feasible step on the face that is nearest to this one."""
        region, reached = self.region, self.spread.dot(self.region.rows, self.onto)
        lower, upper = (np.where(self.free, bound, self.onto) for bound in (region.lower, region.upper))
        low = np.where(self.active, reached, np.minimum(region.low, reached))
        high = np.where(self.active, reached, np.maximum(region.high, reached))
        after = self.spread.dot(region.rows, step)
        met = self.active | (after < low) | (after > high)
        face = replace(region, lower=lower, upper=upper, rows=region.rows[met], low=low[met], high=high[met])
        return face.nearest(step).step
