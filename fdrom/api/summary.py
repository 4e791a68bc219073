"""A result's method, controls and constraints as text, for its printed summary and for the report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fdrom.api.history import Iteration

CONTROL_HEADER = ["control", "start", "optimum", "lower", "upper", "active"]
CONSTRAINT_HEADER = ["constraint", "lower", "value", "upper", "multiplier"]
MOST_SHOWN = 12  # controls or constraints, as rows of a table or panels of a plot
NONE = "-"
Rows = list[list[str]]


def route(method: str, model: str, history: Sequence[Iteration]) -> str:
    """A run may end without having built the reduced model that it was allowed."""
    if model == "replay":
        return f"{method} on pyadjoint's replay"
    if model == "full" or any(row.basis_size for row in history):
        return f"{method} on the {model} model"
    return f"{method} on the full model ({model} was not needed)"


def control_rows(table: Sequence[Mapping[str, Any]], by_entry: bool = True) -> Rows:
    rows = []
    for control in table:
        if by_entry and control["entries"]:
            indices = (", ".join(map(str, index)) for index in np.ndindex(*control["shape"]))
            rows += [_cells(f"{control['name']}[{i}]", own) for i, own in zip(indices, control["entries"], strict=True)]
        else:
            count = f" ({control['unknowns']:,} values)" * (control["unknowns"] > 1)
            rows.append(_cells(control["name"] + count, control))
    return rows


def constraint_rows(
    names: Sequence[str], bounds: Sequence[Sequence[float | None]], values: np.ndarray, multipliers: np.ndarray
) -> Rows:
    rows = zip(names, bounds, values, multipliers, strict=True)
    return [[name, *map(_figure, (lower, value, upper)), f"{m + 0:.4g}"] for name, (lower, upper), value, m in rows]


def _cells(name: str, row: Mapping[str, Any]) -> list[str]:
    held = {side: row[f"at_{side}"] for side in ("lower", "upper") if row[f"at_{side}"]}
    active = [f"{count:,} at {side}" if row["unknowns"] > 1 else side for side, count in held.items()]
    return [name, *(_figure(row[column]) for column in CONTROL_HEADER[1:-1]), ", ".join(active) or NONE]


def _figure(value: float | Sequence[float | None] | None) -> str:
    if isinstance(value, Sequence):
        return " to ".join(dict.fromkeys("none" if end is None else f"{end:.4g}" for end in value))
    return NONE if value is None else f"{value:.6g}"


def printed(header: list[str], rows: Rows) -> str:
    """In aligned columns, and cut short if there are many."""
    shown = [header, *rows[:MOST_SHOWN]]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = ["  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in shown]
    return "\n".join(lines + [f"and {len(rows) - MOST_SHOWN} more"] * (len(rows) > MOST_SHOWN))
