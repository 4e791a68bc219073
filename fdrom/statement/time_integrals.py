"""From the summands' values at each instant to the objective and the constraints."""

from copy import copy
from typing import Self

import numpy as np

from fdrom.base import Array
from fdrom.statement.problem import Statement


class TimeIntegrals:
    """The *rows* are the objective and the constraints, with one for each step of a constraint at every step.

    `weights` says what each summand at each step adds to its integral, which its row of `sources` marks. `whole` are
    the rows that are functions of the integrals. `each` are the summands that are bounded at every step, and `steps`
    has a column of rows for each. A steady problem has one step, and all its summands count after the last.

    Each scenario has all steps, and its own `count` integrals. Arrays have those of one scenario after another.
    """

    def __init__(self, problem: Statement, times: Array) -> None:
        steps = len(times) - 1
        self.scenarios = np.arange(problem.scenario_count).repeat(steps)
        self.inflation = np.ones(problem.scenario_count)
        self.count = len(problem.outputs.forms)
        self.total = problem.scenario_count * self.count
        self.lengths = np.tile(np.diff(times), problem.scenario_count)
        self.shares_of_time = self.lengths / self.lengths.sum()
        count = len(self.lengths)
        summands = problem.summands
        is_last = np.arange(1, count + 1) % steps == 0
        by_kind = {"over_time": self.lengths, "last": is_last, "at_every_step": np.zeros(count)}
        self.weights = np.column_stack([by_kind[summand.when] for summand in summands]).astype(float)
        self.sources = np.equal.outer([id(s.source) for s in summands], [id(form) for form in problem.outputs.forms])
        rows = [1 + rows for rows in problem.limit_rows]
        stepwise = [own for own, c in zip(rows, problem.limits, strict=True) if c.is_at_every_step]
        self.size = 1 + sum(map(len, rows))
        self.steps = np.array(stepwise, dtype=int).reshape(-1, count).T
        self.whole = np.setdiff1d(np.arange(self.size), self.steps)
        self.each = np.flatnonzero([summand.when == "at_every_step" for summand in summands])

    def inflated(self, inflation: Array) -> Self:
        """With each scenario counted so many times, as it stands for others in a sweep."""
        other = copy(self)
        other.inflation = inflation
        other.weights = self.weights * inflation[self.scenarios, None]
        other.shares_of_time = self.shares_of_time * inflation[self.scenarios]
        return other

    def shares(self, steps: Array, summands: Array) -> Array:
        """What these steps add to each integral, from the summands there, as (step, summand, column).

        A form that counts only after the last step need not be finite before it.
        """
        weights = self.weights[steps - 1, :, None]
        return self.sources.T @ (weights * np.where(weights != 0, summands, 0.0))

    def integrals(self, summands: Array) -> Array:
        """From the summands at all steps."""
        shares = self.shares(np.arange(1, len(summands) + 1), summands[:, :, None])
        return shares.reshape(self.scenarios[-1] + 1, -1, self.count).sum(axis=1).ravel()

    def places(self, steps: Array | int) -> Array:
        """Those of a step's integrals among all, or a row of them for each of several steps."""
        return self.count * self.scenarios[steps - 1, None] + np.arange(self.count)

    def on_summands(self, factors: Array) -> Array:
        """The factor on each summand at each step, from those on the integrals."""
        return self.weights * (factors.reshape(-1, self.count) @ self.sources.T)[self.scenarios]

    def joined(self, whole: Array, stepwise: Array) -> Array:
        """All rows, from those of `whole` and an array like `steps`."""
        rows = np.empty((self.size, *whole.shape[1:]))
        rows[self.whole] = whole
        rows[self.steps] = stepwise
        return rows

    def loads(self, factors: Array, on_rows: Array) -> Array:
        """The same, with the factors `on_rows` on the rows of the constraints at every step."""
        loads = self.on_summands(factors)
        loads[:, self.each] = on_rows[self.steps]
        return loads
