"""The airfoil's figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fdrom.arrays import Array
from fdrom_euler.views import View

WINDOW = (-0.4, 1.4, -0.5, 0.7)  # chords: the least and the largest x, and then y
# Columns of a view's cells.
DENSITY = 2
MACH = 3
LABELS = {DENSITY: "ρ / ρ∞", MACH: "speed / speed of sound"}
STYLES: dict[str, dict[str, Any]] = {
    "start": {"color": "0.55"},
    "optimized": {"color": "C0", "linewidth": 2},
    "target": {"color": "k", "linestyle": "--", "linewidth": 1, "zorder": 3},  # or a perfect match would hide it
}


def shapes(outlines: Mapping[str, Array]) -> Figure:
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    axes = figure.subplots()
    for name, outline in outlines.items():
        axes.plot(*outline.T, label=name, **STYLES[name])
    axes.set(title="Shapes", xlabel="x / chord", ylabel="y / chord", aspect=1.5)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def pressures(views: Mapping[str, View], title: str) -> Figure:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, view in views.items():
        axes.plot(view.stations, view.pressure, label=name, **STYLES[name])
    if not all(view.is_subsonic for view in views.values()):
        axes.axhline(view.sonic_pressure, color="C3", linestyle=":", linewidth=1, label="sonic")
    axes.set(title=title, xlabel="x / chord", ylabel="$C_p$")
    axes.invert_yaxis()
    axes.legend(frameon=False)
    return figure


def fields(views: Mapping[str, View], outlines: Mapping[str, Array], column: int, title: str) -> Figure:
    """Side by side, on one scale of colours."""
    figure = Figure(figsize=(8, 4.8 if len(views) == 1 else 3.1), layout="constrained")
    values = np.concatenate([view.cells[..., column].ravel() for view in views.values()])
    levels = np.linspace(np.nanmin(values), np.nanmax(values), 31)
    panels = figure.subplots(1, len(views), sharey=True)
    for axes, (name, view) in zip(np.atleast_1d(panels), views.items(), strict=True):
        filled = _field(axes, view.cells, column, levels)
        axes.fill(*outlines[name].T, color="white")
        axes.set(title=name * (len(views) > 1), xlim=WINDOW[:2], ylim=WINDOW[2:], aspect="equal")
    figure.colorbar(filled, ax=panels, label=LABELS[column], format="%.2f", shrink=0.85)
    figure.suptitle(title)
    return figure


def _field(axes: Axes, cells: Array, column: int, levels: Array) -> Any:
    quarters = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]])
    triangles = (6 * np.arange(len(cells))[:, None, None] + quarters).reshape(-1, 3)
    x, y, values = np.nan_to_num(cells[..., [0, 1, column]]).reshape(-1, 3).T
    if column == MACH and values.max() > 1:
        axes.tricontour(x, y, triangles, values, levels=[1.0], colors="white", linewidths=0.7, zorder=2)
    return axes.tricontourf(x, y, triangles, values, levels=levels, cmap="viridis")


def drag_rise(machs: Array, drags: Mapping[str, Array], designed: list[float]) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, drag in drags.items():
        axes.plot(machs, drag, marker="o", markersize=3, label=name, **STYLES[name])
    for number, mach in enumerate(designed):
        axes.axvline(mach, color="C3", linestyle=":", linewidth=1, label=None if number else "designed for")
    axes.set(title="Drag at other speeds, on the design's mesh", xlabel="Mach number", ylabel="$C_D$", ylim=0)
    axes.legend(frameon=False)
    return figure
