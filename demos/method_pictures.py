"""Draws the pictures of docs/method.md into the present folder, from a real reduced model of the gallery's heaters."""

import runpy
from pathlib import Path

import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom
from fdrom.models.full.solver import FullModel
from fdrom.models.model import ScaledModel
from fdrom.optimize.protocol import Accuracy
from fdrom.pde.trajectory import Trajectory

problem = runpy.run_path(str(Path(__file__).parent / "gallery" / "heaters.py"))["problem"]


def draw(axes, layout, values, title, **style):
    field = Function(layout.space)
    layout.write(field, values)
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    return tripcolor(field, axes=axes, **style)


with Trajectory(problem) as system:
    full = FullModel(system)
    centre = full.start()
    design = ScaledModel(full, centre, "eqp", fdrom.Options(), None)
    local = design.expand(centre, Accuracy(np.zeros(1)))

    figure = Figure(figsize=(10, 2.3), layout="constrained")
    for number, axes in enumerate(figure.subplots(1, 5)):
        vector = local.iterate.model.basis.vectors.blocks[0][:, number]
        draw(
            axes,
            system.step.stages[0].layout,
            vector / np.abs(vector).max(),
            f"vector {number + 1}",
            cmap="RdBu_r",
            vmin=-1,
            vmax=1,
        )
    figure.savefig("basis.png", dpi=80)

    model, shares = local.quadratic, np.linspace(0, 2, 11)
    steps = np.outer(shares, centre.x)

    figure = Figure(figsize=(4.6, 3.8), layout="constrained")
    weights = np.where(design.weights > 0, design.weights, np.nan)
    title = f"{np.count_nonzero(design.weights)} of {len(weights):,} cells"
    figure.colorbar(draw(figure.subplots(), system.forms.cells, weights, title), label="weight")
    figure.savefig("sample.png", dpi=80)

    quadratic = [model.values[0] + model.gradients[0] @ step + step @ model.hessian.times(step) / 2 for step in steps]
    reduced = []
    for step in steps:
        there = local.recentred(centre.x + step, np.zeros(1))
        reduced.append(np.nan if there is None else there.quadratic.values[0])
        local = there or local
    solved = [full.start(centre.x + step, centre.u).values[0] for step in steps]
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for values, style, label in (
        (solved, "ko", "full solves"),
        (quadratic, "--", "quadratic"),
        (reduced, "-", "reduced"),
    ):
        axes.plot(100 * shares, np.array(values) * centre.scales[0], style, label=label)
    axes.set(xlabel="rise in all powers, from the centre (%)", ylabel="objective")
    axes.legend()
    figure.savefig("models.png", dpi=80)
