"""A hyperreduced residual and Jacobian at a fixed sample size, on the airfoil's mesh and on one four times finer."""

import timeit

import numpy as np
from common import airfoils, arguments, build, cases, show

from fdrom.models.full.point import FullPoint
from fdrom.models.full.solution import ForwardSolve
from fdrom.models.full.solver import FullModel
from fdrom.models.reduced.galerkin import Galerkin
from fdrom.pde.trajectory import Trajectory
from fdrom.reduction.blocks import Basis

CELLS, VECTORS = 100, 20
given, rows = arguments(__doc__), []


def seconds(model: Galerkin) -> float:
    y, delta = np.zeros(model.size), np.zeros(model.count)
    return min(timeit.repeat(lambda: (model.residual(y, delta), model.jacobian(y, delta)), number=1, repeat=20))


(case,) = cases(given, airfoils("first")).values()
for refine in (0, 1):
    with Trajectory(build(case.changed({"refine": refine})).problem) as system:
        random, cells = np.random.default_rng(0), system.forms.cells.owned
        unsolved = ForwardSolve.of_one_instant(system, system.controls.start, system.guess, 0.0, None)
        point, masses = FullPoint(FullModel(system).context, unsolved, 0.0), system.step.masses
        basis, _ = Basis.empty(masses).extended(masses, random.random((len(point.u), VECTORS)))
        weights = 1.0 * (random.permutation(cells) < CELLS)
        patches = (system.patch.weighted(weights), system.patch)
        rows.append([cells, *(seconds(Galerkin(point, basis, patch)) for patch in patches)])
printed = [[cells, f"{1e3 * sampled:.2f}", f"{1e3 * whole:.2f}"] for cells, sampled, whole in rows]
show(
    "Milliseconds",
    ["cells", f"on {CELLS} cells", "on all"],
    [*printed, [f"{b / a:.2f}×" for a, b in zip(*rows, strict=True)]],
)
