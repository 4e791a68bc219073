"""Inner products of the controls, as operators: a matrix for few controls, and a diagonal for many.

A metric G has a factor W with Wᵀ G W = I. A step W p is as long in the metric as the *whitened* step p is plainly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import ControlLayout
from fdrom.base.rounding import EPSILON
from fdrom.optimize.projection import Polytope
from fdrom.optimize.qp import solve_qp


class ProjectedGradient(NamedTuple):
    """The whitened steepest descent as far as a region allows it, its `length`, and the multipliers of the rows."""

    step: Array
    length: float
    multipliers: Array


class Metric(Protocol):
    @property
    def diagonal(self) -> Array: ...

    def times(self, vector: Array) -> Array: ...

    def whitened_gradients(self, gradients: Array) -> Array:
        """The derivatives by the whitened controls, of one function or of one in each row."""

    def unwhitened(self, step: Array) -> Array: ...

    def whitened(self, region: Polytope) -> Polytope:
        """The region's whitened steps. Bounds that are no longer on single entries follow its rows."""

    def projected_gradient(self, gradient: Array, region: Polytope, hint: Array | None = None) -> ProjectedGradient:
        """`hint` is a guess of the multipliers."""

    def dense(self) -> "DenseMetric": ...


class Norm(Protocol):
    """The inner product that the user has chosen for steps. It may couple neighbours, as H¹ does, and has no factor.

    `plain` is its L² part, which is a diagonal.
    """

    @property
    def diagonal(self) -> Array: ...

    @property
    def plain(self) -> Array: ...

    @property
    def is_diagonal(self) -> bool: ...

    def times(self, vector: Array) -> Array: ...

    def solve(self, rows: Array, free: Array | None = None) -> Array:
        """The inverse times each row. With `free`, for those entries alone; the others are held at zero."""


@dataclass(frozen=True)
class DenseMetric:
    """Its projections are quadratic programs in the few controls, and take any number of constraints."""

    matrix: Array

    @cached_property
    def factor(self) -> Array:
        return whitening(self.matrix)

    @property
    def diagonal(self) -> Array:
        return np.diag(self.matrix)

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector

    def whitened_gradients(self, gradients: Array) -> Array:
        return gradients @ self.factor

    def unwhitened(self, step: Array) -> Array:
        return self.factor @ step

    def whitened(self, region: Polytope) -> Polytope:
        unbounded = np.full(len(self.matrix), np.inf)
        rows = np.vstack([region.rows @ self.factor, self.factor])
        return Polytope(-unbounded, unbounded, rows, np.r_[region.low, region.lower], np.r_[region.high, region.upper])

    def projected_gradient(self, gradient: Array, region: Polytope, hint: Array | None = None) -> ProjectedGradient:
        whitened = self.whitened(region)
        gradient = self.whitened_gradients(gradient)
        solution = solve_qp(np.ones(len(gradient)), gradient, whitened.rows, whitened.low, whitened.high)
        step, multipliers = solution or (-gradient, np.zeros(len(whitened.low)))
        return ProjectedGradient(step, float(np.linalg.norm(step)), multipliers[: len(region.low)])

    def dense(self) -> "DenseMetric":
        return self


@dataclass(frozen=True)
class DiagonalMetric:
    """Its projections search the few multipliers, and take any number of controls. It is a `Norm` too: that of L²."""

    diagonal: Array
    is_diagonal = True

    @property
    def plain(self) -> Array:
        return self.diagonal

    def times(self, vector: Array) -> Array:
        return self.diagonal * vector

    def solve(self, rows: Array, free: Array | None = None) -> Array:
        return rows * ((1.0 if free is None else free) / self.diagonal)

    def whitened_gradients(self, gradients: Array) -> Array:
        return gradients / np.sqrt(self.diagonal)

    def unwhitened(self, step: Array) -> Array:
        return step / np.sqrt(self.diagonal)

    def whitened(self, region: Polytope) -> Polytope:
        return region.whitened(self.diagonal)

    def projected_gradient(self, gradient: Array, region: Polytope, hint: Array | None = None) -> ProjectedGradient:
        found = self.whitened(region).nearest(-self.whitened_gradients(gradient), hint)
        # Any multipliers bound the length, once those on constraints that are not at a bound count against it.
        complementarity = np.minimum(
            np.abs(found.multipliers), np.where(found.multipliers > 0, region.high, -region.low)
        )
        bound = np.hypot(region.spread.norm(found.step), np.linalg.norm(complementarity))
        return ProjectedGradient(found.step, float(bound), found.multipliers)

    def dense(self) -> DenseMetric:
        return DenseMetric(np.diag(self.diagonal))


def length_in(metric: Metric, step: Array, spread: ControlLayout) -> float:
    return float(np.sqrt(max(spread.dot(step, metric.times(step)), 0.0)))


def whitening(metric: Array) -> Array:
    """W with Wᵀ · metric · W = I. Its columns are the metric's eigenvectors once units are divided out."""
    scale = 1 / np.sqrt(np.diag(metric))
    eigenvalues, vectors = np.linalg.eigh(scale[:, None] * metric * scale)
    return scale[:, None] * vectors / np.sqrt(np.maximum(eigenvalues, EPSILON * eigenvalues.sum()))
