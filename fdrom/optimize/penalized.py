"""The augmented Lagrangian's quadratic model, as a quadratic over a box of controls and slacks."""

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.box import Product, Region, minimize_in_box
from fdrom.optimize.merit import AugmentedLagrangian
from fdrom.optimize.truncated import truncated_step


class PenalizedProblem:
    """The `gradients`, the Hessian's `product` and the `region` are in the same scaled controls.

    A slack is measured by the step that changes its constraint as much. Both solvers return a step in the controls, and
    the model's values after it.
    """

    def __init__(
        self, values: Array, gradients: Array, product: Product, merit: AugmentedLagrangian, region: Region
    ) -> None:
        self._values = values
        self._gradients = gradients
        self._rows = gradients[1:]
        self._product = product
        self._merit = merit
        self._spread = merit.limits.spread
        self._count = len(region.lower)
        self._slacks = merit.slacks(values)
        self._units = np.maximum(self._spread.norm(self._rows), 1 / np.sqrt(merit.penalty))
        lower = self._joined(region.lower, (merit.limits.floor - self._slacks) / self._units)
        upper = self._joined(region.upper, (merit.limits.ceiling - self._slacks) / self._units)
        self._region = Region(lower, upper, region.radius, self._count, self._spread, region.preconditioner)
        multipliers = merit.multipliers(values)
        self._gradient = self._joined(gradients[0] + multipliers @ self._rows, -self._units * multipliers)

    def solve(self, tolerance: float, start: Array | None = None) -> tuple[Array, Array]:
        if start is not None:
            slacks = self._merit.slacks(self._values + self._spread.dot(self._gradients, start))
            start = self._joined(start, (slacks - self._slacks) / self._units)
        return self._outcome(*minimize_in_box(self._gradient, self._times, self._region, tolerance, start))

    def solve_truncated(self, metric: Array, truncation: float, is_rough: bool) -> tuple[Array, Array]:
        """With the paper's solver, preconditioned by the controls' metric and the penalty."""
        hessian = np.array([self._times(unit) for unit in np.eye(len(self._gradient))])
        gaps = np.hstack([self._rows, -np.diag(self._units)])
        preconditioner = np.pad(metric, (0, len(self._rows))) + self._merit.penalty * gaps.T @ gaps
        solution = truncated_step(self._gradient, hessian, preconditioner, self._region, truncation, is_rough)
        return self._outcome(solution, hessian @ solution)

    def _joined(self, controls: Array, slacks: Array) -> Array:
        return np.concatenate([controls, self._spread.on_first(slacks)])

    def _times(self, vector: Array) -> Array:
        if not len(self._rows):
            return self._product(vector)
        spread = self._spread
        step = vector[: self._count]
        gaps = spread.dot(self._rows, step) - self._units * spread.from_first(vector[self._count :])
        multipliers = self._merit.penalty * gaps
        image = self._product(step) if spread.any(step) else 0.0
        return self._joined(image + multipliers @ self._rows, -self._units * multipliers)

    def _outcome(self, solution: Array, image: Array) -> tuple[Array, Array]:
        """`image` is the solution times the whole Hessian, from which the penalty's part is taken out."""
        spread = self._spread
        step = solution[: self._count]
        unpenalized = image[: self._count] + (spread.from_first(image[self._count :]) / self._units) @ self._rows
        values = self._values + spread.dot(self._gradients, step)
        values[0] += spread.dot(step, unpenalized) / 2
        return step, values
