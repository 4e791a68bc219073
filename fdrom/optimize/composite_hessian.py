"""The subproblems of a model that has a function with rounded kinks around its linear parts.

One quadratic holds only up to the next kink. So the step is found by Newton's method on the model itself, which takes
no solve: each iteration is the usual subproblem, with the function expanded at the end of the last one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from fdrom.arrays import Array
from fdrom.optimize.dense_hessian import DenseHessian
from fdrom.optimize.limits import Limits
from fdrom.optimize.merit import AugmentedLagrangian, ExactPenalty, Merit, needed_penalty
from fdrom.optimize.quadratic import Quadratic, Step, Subproblem

# After a step: what the function adds to the values and gradients beyond first order, and its Hessian for multipliers.
Outer = Callable[[Array], tuple[Array, Array, Callable[[Array], Array]]]


@dataclass(frozen=True)
class CompositeTuning:
    iterations: int = 40  # each passes at least one kink, and mostly many
    accuracy: float = 1e-4  # of the promise; the rest is a step a hundredth as long
    search: float = 1e-3  # the accuracy of a line search, as a share of its step


TUNING = CompositeTuning()


@dataclass(frozen=True, kw_only=True)
class CompositeHessian(DenseHessian):
    """`inner` is the part that does not come from the `outer` function."""

    inner: DenseHessian
    outer: Outer

    def constrained_step(self, model: Quadratic, limits: Limits, multipliers: Array, subproblem: Subproblem) -> Step:
        def solve(own: Quadratic) -> Step:
            return own.hessian.constrained_step(own, limits, multipliers, subproblem)

        def merit_for(before: Array, step: Step) -> Merit:
            gain = limits.infeasibility(before) - limits.infeasibility(step.values)
            return ExactPenalty(limits, needed_penalty(step.multipliers, step.values[0] - before[0], gain))

        return self._iterated(model, solve, merit_for)

    def penalized_step(self, model: Quadratic, merit: AugmentedLagrangian, subproblem: Subproblem) -> Step:
        return self._iterated(model, lambda own: own.hessian.penalized_step(own, merit, subproblem), lambda *_: merit)

    def _values(self, model: Quadratic, change: Array) -> Array:
        values = model.values + model.gradients @ change + self.outer(change)[0]
        values[0] += change @ self.inner.matrix @ change / 2
        return values

    def _expanded_at(self, model: Quadratic, change: Array, multipliers: Array) -> Quadratic:
        """It is still stated about the centre, as the trust region is."""
        values, gradients, hessian_for = self.outer(change)
        hessian = hessian_for(multipliers)
        values = model.values + values - gradients @ change
        values[0] += change @ hessian @ change / 2
        gradients = model.gradients + gradients
        gradients[0] -= hessian @ change
        gauss_newton = None if self.inner.gauss_newton is None else self.inner.gauss_newton + hessian
        dense = DenseHessian(self.inner.matrix + hessian, gauss_newton)
        return replace(model, values=values, gradients=gradients, hessian=dense)

    def _iterated(
        self, model: Quadratic, solve: Callable[[Quadratic], Step], merit_for: Callable[[Array, Step], Merit]
    ) -> Step:
        best = None
        change = np.zeros(len(model.x))
        values = model.values
        own = replace(model, hessian=DenseHessian(self.matrix, self.gauss_newton))
        for _ in range(TUNING.iterations):
            step = solve(own)
            merit = merit_for(values, step)
            reached = self._values(model, step.change)
            expected = own.values + own.gradients @ step.change
            expected[0] += step.change @ own.hessian.times(step.change) / 2
            if abs(merit(reached) - merit(expected)) <= TUNING.accuracy * abs(merit(model.values) - merit(reached)):
                return replace(step, hessian=self)  # it has met no further kink
            share = _best_share(lambda share: merit(self._values(model, change + share * (step.change - change))))  # noqa: B023
            change = change + share * (step.change - change)
            values = self._values(model, change)
            length = step.length if best is None else max(step.length, best.length)
            best = replace(step, change=change, length=length, values=values, hessian=self)
            own = self._expanded_at(model, change, step.multipliers)
        assert best is not None
        return best


def _best_share(merit: Callable[[float], float]) -> float:
    """A narrow kink may stop a step at once, so the search is in the logarithm."""
    bounds = (4 * np.log(TUNING.search), 0.0)
    options = {"xatol": TUNING.search}
    found = optimize.minimize_scalar(lambda log: merit(np.exp(log)), bounds=bounds, method="bounded", options=options)
    return 1.0 if merit(1.0) <= found.fun else float(np.exp(found.x))
