"""Matplotlib figures of results. They use no global state, so they need no display."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fdrom.api.history import Iteration
from fdrom.api.summary import MOST_SHOWN
from fdrom.base import Array


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    if (layout := figure.get_layout_engine()) is not None:  # for its sake `savefig` would draw everything twice
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def column(history: Sequence[Iteration], name: str) -> Array:
    return np.array([row[name] for row in history], dtype=float)


def _on_log_scale(axes: Axes, x: Array, y: Array, **style: Any) -> None:
    axes.set_yscale("log")
    axes.plot(x[y > 0], y[y > 0], marker="o", markersize=3, **style)
    axes.grid(alpha=0.3)


def convergence(history: Sequence[Iteration], has_constraints: bool) -> Figure:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    solves = column(history, "full_solves")
    objective = column(history, "objective")
    left.plot(solves, objective, marker="o", markersize=3)
    left.set(title="Objective", xlabel="full solves")
    if objective.min() > 0 and objective.max() > 20 * objective.min():
        left.set_yscale("log")
    left.grid(alpha=0.3)
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    for name in ("optimality", "violation") if has_constraints else ("optimality",):
        _on_log_scale(right, solves, column(history, name), label=name)
    right.set(title="First-order conditions", xlabel="full solves")
    right.legend(frameon=False)
    return figure


def over_time(
    series: Mapping[str, Any], controls: Array, names: Sequence[str], bounds: Sequence[Sequence[float | None]]
) -> Figure | None:
    """Each signal, and each constraint that holds at every step. `names` and `bounds` are those of all constraints."""
    signals, constraints = (series.get(key, [])[:MOST_SHOWN] for key in ("signals", "constraints"))
    if not (count := len(signals) + len(constraints)):
        return None
    figure = Figure(figsize=(8, 0.6 + 2.1 * count), layout="constrained")
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for axes, signal in zip(panels, signals, strict=False):
        knots = signal["knots"]
        size = signal["size"]
        values = controls[signal["first"] :][: len(knots) * size].reshape(len(knots), size)
        if size <= len(TABLEAU_COLORS):  # with more, the colours would repeat
            axes.plot(knots, values, marker="o", markersize=3, label=[f"entry {i}" for i in range(size)])
        else:
            axes.fill_between(knots, values.min(axis=1), values.max(axis=1), alpha=0.3, label="range of the entries")
            axes.plot(knots, values.mean(axis=1), label="their mean")
        if size > 1:
            axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
        axes.set_title(signal["name"], parse_math=False)
    for axes, constraint in zip(panels[len(signals) :], constraints, strict=True):
        axes.plot(series["times"][1:], constraint["values"])
        for bound in (bound for bound in bounds[constraint["number"]] if bound is not None):
            axes.axhline(bound, color="C3", linestyle="--", linewidth=1)
        axes.set_title(names[constraint["number"]], parse_math=False)
    for axes in panels:
        axes.grid(alpha=0.3)
    panels[-1].set(xlabel="time")
    return figure


def distributions(scenarios: Mapping[str, Any]) -> Figure:
    """For each quantity, the share of the scenarios in which it is at most a value."""
    quantities = scenarios["quantities"][:MOST_SHOWN]
    figure = Figure(figsize=(8, 0.4 + 2.3 * len(quantities)), layout="constrained")
    for axes, quantity in zip(figure.subplots(len(quantities), squeeze=False)[:, 0], quantities, strict=True):
        for when in ("before", "after"):
            axes.ecdf(quantity[when], weights=scenarios["weights"], label=when)
        axes.set_title(quantity["name"], parse_math=False)
        axes.set(ylabel="share of the scenarios")
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
    return figure


def spectrum(eigenvalues: Array) -> Figure:
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    axes = figure.subplots()
    axes.axhline(1, color="C3", linestyle="--", linewidth=1)
    _on_log_scale(axes, np.arange(1, len(eigenvalues) + 1), eigenvalues)
    axes.set(title="The data against the prior", xlabel="direction", ylabel="eigenvalue")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def comparison(histories: Mapping[str, Sequence[Iteration]], distances: Mapping[str, Array]) -> Figure:
    """The distance S from the optimum, and the violation, against full solves and seconds."""
    figure = Figure(figsize=(9, 6), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for name, history in histories.items():
        for (top, bottom), cost in zip(grid.T, ("full_solves", "seconds"), strict=True):
            _on_log_scale(top, column(history, cost), distances[name], label=name if cost == "seconds" else "")
            _on_log_scale(bottom, column(history, cost), column(history, "violation"))
            bottom.set(xlabel=cost.replace("_", " "), xscale="log")
            bottom.tick_params(which="minor", labelbottom=False)
    grid[0, 0].set(ylabel="S = |j − j*| / j₀")
    grid[1, 0].set(ylabel="violation")
    figure.legend(loc="outside upper center", ncols=min(len(histories), 5), frameon=False)
    return figure


def sampled_cells(corners: Array, chosen: Array) -> Figure:
    """`corners` has points of each cell. A plane mesh is drawn whole and up close; others by their cells' centres."""
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    figure.suptitle("Sampled cells")
    centres = corners.mean(axis=1)
    if corners.shape[2] != 2 or corners.shape[1] < 3:
        points = np.pad(centres, ((0, 0), (0, max(0, 2 - centres.shape[1]))))
        axes = figure.add_subplot(projection="3d" if centres.shape[1] == 3 else None)
        axes.scatter(*points[~chosen].T, s=2, color="0.8", alpha=0.3)
        axes.scatter(*points[chosen].T, s=12, color="C3")
        axes.set_aspect("equal" if centres.shape[1] > 1 else "auto")
        return figure
    offsets = corners - centres[:, None]
    order = np.arctan2(offsets[..., 1], offsets[..., 0]).argsort(axis=1)
    around = np.take_along_axis(corners, order[..., None], axis=1)
    colours = np.where(chosen, "C3", "w")
    box = close_up(centres)
    for axes in figure.subplots(1, 1 + (box is not None), squeeze=False)[0]:
        axes.add_collection(PolyCollection(around, facecolors=colours, edgecolors="0.6", linewidths=0.3))
        axes.autoscale()
        axes.set_aspect("equal")
    if box is not None:
        axes.set(xlim=box[:, 0], ylim=box[:, 1])
    return figure


def close_up(centres: Array) -> Array | None:
    """If a mesh is so graded that most cells lie in a small part of it, that part's lowest and highest corner."""
    low, high = np.quantile(centres, [0.2, 0.8], axis=0)
    radius = 0.7 * (high - low).max()
    is_graded = 0 < radius < 0.15 * np.ptp(centres, axis=0).max()
    return (low + high) / 2 + np.array([[-radius], [radius]]) if is_graded else None
