"""From the summands' values at each step to the objective and the constraints."""

import numpy as np

from fdrom.base import Array
from fdrom.statement.problem import Statement
from fdrom.statement.time import TimeSteps


class Tally:
    """The *rows* are the objective and the constraints, with one for each step of a constraint at every step.

    `weights` says what each summand at each step adds to each integral. `whole` are the rows that are functions of the
    integrals. `each` are the summands that are bounded at every step, and `steps` has a column of rows for each.
    """

    def __init__(self, problem: Statement, time: TimeSteps) -> None:
        summands, sources = problem.summands, problem.outputs.forms
        by_kind = {"over_time": time.lengths, "last": np.arange(1, time.count + 1) == time.count}
        self.weights = np.zeros((time.count, len(summands), len(sources)))
        for number, summand in enumerate(summands):
            if summand.when in by_kind:
                self.weights[:, number] = np.outer(by_kind[summand.when], [summand.source is s for s in sources])
        rows = [1 + rows for rows in problem.limit_rows]
        stepwise = [own for own, c in zip(rows, problem.limits, strict=True) if c.is_at_every_step]
        self.size = 1 + sum(map(len, rows))
        self.steps = np.array(stepwise, dtype=int).reshape(-1, time.count).T
        self.whole = np.setdiff1d(np.arange(self.size), self.steps)
        self.each = np.flatnonzero([summand.when == "at_every_step" for summand in summands])

    def integrals(self, summands: Array) -> Array:
        """A form that counts only after the last step need not be finite before it."""
        return np.einsum("np,npk->k", np.where(self.weights.any(axis=2), summands, 0.0), self.weights)

    def joined(self, whole: Array, stepwise: Array) -> Array:
        """All rows, from those of `whole` and an array like `steps`."""
        rows = np.empty((self.size, *whole.shape[1:]))
        rows[self.whole], rows[self.steps] = whole, stepwise
        return rows

    def loads(self, factors: Array, mix: Array) -> Array:
        """The factor on each summand at each step, from those on the integrals and on the rows."""
        loads = self.weights @ factors
        loads[:, self.each] = mix[self.steps]
        return loads
