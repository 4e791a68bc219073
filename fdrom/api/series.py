"""What a result says of time: the signals, and the constraints that hold at every step."""

from typing import Any

import numpy as np

from fdrom.base import Array
from fdrom.statement.problem import Statement


def nearest_rows(problem: Statement, rows: Array) -> list[int]:
    """For each constraint, its row that is farthest outside its bounds, or nearest to one."""
    pairs = zip(problem.constraints, problem.constraint_rows, strict=True)
    return [int(own[np.maximum(rows[own] - c.upper, c.lower - rows[own]).argmax()]) for c, own in pairs]


def series(problem: Statement, rows: Array, multipliers: Array) -> dict[str, Any]:
    """A signal's values are among the controls, from `first` on."""
    if problem.time is None:
        return {}
    firsts = np.cumsum([0, *(control.size for control in problem.controls)])
    signals = [
        {"name": problem.control_names[i], "knots": c.knots.tolist(), "first": int(firsts[i]), "size": c.instant.size}
        for i, c in enumerate(problem.controls)
        if c.knots is not None
    ]
    constraints = [
        {"number": number, "values": rows[own].tolist(), "multipliers": multipliers[own].tolist()}
        for number, own in enumerate(problem.constraint_rows)
        if problem.constraints[number].is_at_every_step
    ]
    return {"times": problem.time.times.tolist(), "signals": signals, "constraints": constraints}
