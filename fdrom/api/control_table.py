"""`Result.control_table`: where each control began and ended, and which of its bounds hold it."""

from typing import Any

import numpy as np

from fdrom.assembly.controls.schedule import Schedule
from fdrom.base import WHOLE, Array, ControlLayout
from fdrom.base.rounding import HALF_PRECISION
from fdrom.statement.controls import Control
from fdrom.statement.problem import Statement

MOST_LISTED = 200  # entries of one control


def control_table(problem: Statement, controls: Schedule, x: Array) -> list[dict[str, Any]]:
    """A row for each control. That of a few numbers also has one for each of its `entries`."""
    table = []
    first = 0
    for number, (name, control) in enumerate(zip(problem.control_names, problem.controls, strict=True)):
        group = controls.groups[number]
        own = np.array([values[group.at] for values in (controls.start, x, controls.lower, controls.upper)])
        is_listed = 1 < control.size <= MOST_LISTED and not control.is_field
        entries = np.array([group.whole(values) for values in own]).T if is_listed else own[:0]
        place = {"name": name, "first": first, "shape": _shape(control)}
        table.append(place | _row(own, controls.spread) | {"entries": [_row(e[:, None], WHOLE) for e in entries]})
        first += control.size
    return table


def _shape(control: Control) -> list[int]:
    is_flat = control.is_field or control.basis is not None
    instant = [control.instant.size] if is_flat else list(control.coefficient.ufl_shape)
    return instant if control.knots is None else [len(control.knots), *instant]


def _row(columns: Array, spread: ControlLayout) -> dict[str, Any]:
    start, optimum, lower, upper = columns
    near = HALF_PRECISION * np.minimum(upper - lower, np.maximum(np.abs(start), np.abs(optimum)))
    is_held = [optimum <= lower + near, optimum >= upper - near]
    shown = {"start": start, "optimum": np.select(is_held, [lower, upper], optimum), "lower": lower, "upper": upper}
    counts = {"at_lower": spread.count(is_held[0]), "at_upper": spread.count(is_held[1])}
    spans = {name: _span(values, spread) for name, values in shown.items()}
    return spans | counts | {"unknowns": int(spread.total(len(start)))}


def _span(values: Array, spread: ControlLayout) -> float | list[float | None] | None:
    """One number if all are alike, and otherwise the least and the largest. None stands for no bound."""
    least, most = (end if np.isfinite(end) else None for end in spread.extremes(values))
    return least if least == most else [least, most]
