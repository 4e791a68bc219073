"""What a result says of time: the signals, and the constraints that hold at every step."""

from typing import Any

import numpy as np

from fdrom.base import Array
from fdrom.statement.constraints import Constraint
from fdrom.statement.problem import Statement


def nearest_rows(problem: Statement, rows: Array) -> list[int]:
    """For each constraint, its row that is farthest outside its bounds, or nearest to one."""
    pairs = zip(problem.constraints, problem.constraint_rows, strict=True)
    return [int(own[_excess(c, rows[own]).argmax()]) for c, own in pairs]


def _excess(constraint: Constraint, values: Array) -> Array:
    return np.maximum(values - constraint.upper, constraint.lower - values)


def series(problem: Statement, rows: Array, multipliers: Array) -> dict[str, Any]:
    """A signal's values are among the controls, from `first` on. A constraint has its worst scenario's."""
    if problem.time is None:
        return {}
    firsts = np.cumsum([0, *(control.size for control in problem.controls)])
    signals = [
        {"name": problem.control_names[i], "knots": c.knots.tolist(), "first": int(firsts[i]), "size": c.instant.size}
        for i, c in enumerate(problem.controls)
        if c.knots is not None
    ]
    constraints = []
    for number, constraint in enumerate(problem.constraints):
        if constraint.is_at_every_step:
            own = problem.constraint_rows[number].reshape(problem.scenario_count, -1)
            nearest = np.take_along_axis(rows[own], _excess(constraint, rows[own]).argmax(axis=0)[None], axis=0)[0]
            summed = multipliers[own].sum(axis=0)
            constraints.append({"number": number, "values": nearest.tolist(), "multipliers": summed.tolist()})
    return {"times": problem.time.times.tolist(), "signals": signals, "constraints": constraints}
