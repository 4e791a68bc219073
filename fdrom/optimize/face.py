"""The bounds and constraints that hold a point, and the steps that keep to them."""

from copy import copy
from dataclasses import replace

import numpy as np

from fdrom.arrays import Array
from fdrom.base.rounding import ROUND_OFF
from fdrom.optimize.criticality import criticality
from fdrom.optimize.limits import Limits
from fdrom.optimize.metric import Metric
from fdrom.optimize.protocol import Point


class ActiveSet:
    """The constraints that hold a point: those that a gradient step of length `near` presses on, and the `violated`.

    Steps are in whitened controls, `roots` · change, whose metric is the `identity`. `region` has those that are
    feasible to first order. `gaps` are the changes that take the `active` constraints onto their bounds.
    """

    def __init__(
        self, point: Point, limits: Limits, roots: Array, near: float, identity: Metric, violated: Array
    ) -> None:
        self.roots = roots
        self.near = near
        self.gradients = point.gradients / roots
        region = limits.linearized(point.x, point.values, self.gradients)
        region = replace(region, lower=region.lower * roots, upper=region.upper * roots)
        self.region = region
        self.steepness = float(region.spread.norm(self.gradients[0]))
        self.multipliers = self._multipliers(identity)
        self.active = (self.multipliers != 0) | (region.low == region.high) | violated
        sides = [self.multipliers > 0, self.multipliers < 0]
        self.gaps = self.active * np.select(sides, [region.high, region.low], np.clip(0.0, region.low, region.high))

    def _multipliers(self, identity: Metric) -> Array:
        """Those of a projection of the gradient, in units in which it, each row and `near` are one."""
        region = self.region
        multipliers = np.zeros(len(region.low))
        sizes = region.spread.norm(region.rows)
        is_near = (sizes > 0) & (np.minimum(-region.low, region.high) <= self.near * sizes)
        if not self.steepness or not is_near.any():
            return multipliers
        units = self.near * sizes[is_near]
        low = region.low[is_near] / units
        high = region.high[is_near] / units
        limits = Limits(region.lower / self.near, region.upper / self.near, low, high, region.spread)
        rows = self.gradients[np.r_[True, is_near]] / np.r_[self.steepness, sizes[is_near]][:, None]
        found = criticality(np.zeros(len(self.roots)), np.zeros(len(rows)), rows, limits, identity)
        multipliers[is_near] = found.multipliers * self.steepness / sizes[is_near]
        return multipliers


class Face:
    """The steps that move no active constraint, and no control that a gradient above `noise` presses on a bound.

    The step `onto` it closes the gaps to those limits. To first order, the objective changes by at most `slack` on the
    way. It `is_reaching` if one of them is not yet met.
    """

    def __init__(self, active_set: ActiveSet, noise: float) -> None:
        region = active_set.region
        spread = region.spread
        self.roots = active_set.roots
        self.region = region
        self.spread = spread
        self.active = active_set.active
        self.multipliers = active_set.multipliers
        self.objective_gradient = active_set.gradients[0]
        self.gradient = np.r_[1.0, self.multipliers] @ active_set.gradients

        pressure = np.abs(self.gradient)
        distances = np.where(self.gradient > 0, region.lower, region.upper)
        is_near = np.abs(distances) <= active_set.near * pressure / (active_set.steepness or 1.0)
        is_pressed = (pressure > noise) & is_near
        self.free = ~is_pressed & (region.lower < region.upper)
        onto_bounds = np.where(is_pressed, distances, 0.0)

        rows = region.rows[self.active] * self.free
        sizes = spread.norm(rows)
        sizes = np.where(sizes > 0, sizes, np.inf)
        self._sizes = sizes
        self._rows = rows / sizes[:, None]
        eigenvalues, vectors = np.linalg.eigh(spread.dot(self._rows, self._rows.T))
        kept = eigenvalues > ROUND_OFF * eigenvalues.max(initial=0.0)  # the others are of dependent rows
        # Times the rows, this gives orthonormal ones, which may be too large to keep.
        self._combinations = (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T
        self.dimension = spread.count(self.free) - len(self._combinations)

        gaps = active_set.gaps
        left = gaps[self.active] - spread.dot(region.rows[self.active], onto_bounds)
        self.onto = onto_bounds + self._combinations @ (left / sizes) @ self._combinations @ self._rows
        self.is_reaching = spread.any(onto_bounds) or bool(gaps[(region.low < 0) & (region.high > 0)].any())
        self.slack = float(spread.dot(pressure, np.abs(onto_bounds)) + np.abs(self.multipliers) @ np.abs(gaps))

    def balancing_multipliers(self) -> Array:
        """Those that leave the least gradient. The projection's fall short by a constraint's gap to its bound."""
        left = self._combinations @ self.spread.dot(self._rows, self.gradient * self.free) @ self._combinations
        balancing = self.multipliers.copy()
        balancing[self.active] -= left / self._sizes
        has_its_sign = (balancing * self.multipliers > 0) | (self.region.low == self.region.high)
        return np.where(has_its_sign, balancing, self.multipliers)

    def along(self, vector: Array) -> Array:
        """Its part that moves no held control and no active constraint."""
        vector = vector * self.free
        for _ in range(2):  # the second pass removes the first one's round-off
            coordinates = self._combinations @ self.spread.dot(self._rows, vector)
            vector = vector - coordinates @ self._combinations @ self._rows
        return vector

    def released(self) -> "Face":
        """With only the controls held whose bounds are equal."""
        whole = copy(self)
        whole.free = self.region.lower < self.region.upper
        whole._combinations = self._combinations[:0]
        whole.dimension = self.spread.count(whole.free)
        return whole

    def allows(self, step: Array) -> bool:
        """Whether a step along the face crosses no other limit."""
        region = self.region
        after = self.spread.dot(region.rows, step)
        crosses_a_bound = self.spread.any(self.free & ((step < region.lower) | (step > region.upper)))
        return not crosses_a_bound and not (~self.active & ((after < region.low) | (after > region.high))).any()

    def nearest(self, step: Array) -> Array:
        """The feasible step on the face that is nearest to this one."""
        region = self.region
        reached = self.spread.dot(region.rows, self.onto)
        lower = np.where(self.free, region.lower, self.onto)
        upper = np.where(self.free, region.upper, self.onto)
        low = np.where(self.active, reached, np.minimum(region.low, reached))
        high = np.where(self.active, reached, np.maximum(region.high, reached))
        after = self.spread.dot(region.rows, step)
        met = self.active | (after < low) | (after > high)
        face = replace(region, lower=lower, upper=upper, rows=region.rows[met], low=low[met], high=high[met])
        return face.nearest(step).step
