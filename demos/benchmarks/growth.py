"""How memory and work grow when one size of a problem is ten times as large. A heated rod serves for all.

The memory is the peak that `tracemalloc` sees while the problem is stated and two steps of its optimization are taken:
Python's objects and NumPy's arrays, without PETSc's. Trajectories have no budget, so they all go to disk.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from common import arguments, show
from firedrake import *

import fdrom

TIMES = 10


def heated(steps: int, knots: int, is_field: bool = False, limit: float | None = None) -> fdrom.Problem:
    mesh = UnitIntervalMesh(200)
    V = FunctionSpace(mesh, "CG", 1)
    u, old, v, dt = Function(V), Function(V), TestFunction(V), Constant(0.0)
    power = Function(FunctionSpace(mesh, "DG", 0)) if is_field else Constant(0.0)
    return fdrom.Problem(
        ((u - old) / dt * v + 0.1 * u.dx(0) * v.dx(0) - power * v) * dx,
        u,
        time=fdrom.TimeSteps(np.linspace(0, 1, steps + 1), previous={u: old}, step=dt),
        objective=fdrom.over_time(((u - 1) ** 2 + 1e-2 * power**2) * dx),
        controls=fdrom.Control(power, knots=np.linspace(0, 1, knots)),
        constraints=[] if limit is None else [fdrom.Constraint(fdrom.at_every_step(u * dx), upper=limit)],
    )


def probed(count: int, are_constraints: bool) -> fdrom.Problem:
    """A steady rod with `count` weighted means, each of which is bounded or fitted."""
    mesh = UnitIntervalMesh(200)
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, power = Function(V), TestFunction(V), Constant([1.0, 0.0])
    means = [exp(-100 * (x - Constant(place)) ** 2) * u * dx(degree=4) for place in np.linspace(0, 1, count)]
    if are_constraints:
        objective, constraints = (u - 1) ** 2 * dx, [fdrom.Constraint(mean, upper=0.1) for mean in means]
    else:
        objective, constraints = sum(fdrom.Functional(lambda a: (a - 0.1) ** 2, mean) for mean in means), []
    return fdrom.Problem(
        (u.dx(0) * v.dx(0) - (power[0] + power[1] * x) * v) * dx,
        u,
        bcs=DirichletBC(V, 0, 1),
        objective=objective,
        controls=fdrom.Control(power),
        constraints=constraints,
    )


# For each job: the usual size, and the problem of a size.
JOBS: dict[str, tuple[int, Callable[[int], fdrom.Problem]]] = {
    "steps": (50, lambda size: heated(size, 5)),
    "steps, with a limit at each": (50, lambda size: heated(size, 5, limit=0.8)),
    "knots": (1000, lambda size: heated(10, size)),
    "steps and knots of a field, with a limit at each": (20, lambda size: heated(size, size + 1, True, 0.8)),
    "constraints": (50, partial(probed, are_constraints=True)),
    "Functionals in a sum": (50, partial(probed, are_constraints=False)),
}


def measured(build: Callable[[int], fdrom.Problem], size: int) -> tuple[float, int, float]:
    """Megabytes, linear solves, and the processor's seconds."""
    began = time.process_time()
    tracemalloc.start()
    result = fdrom.minimize(build(size), max_iterations=2, memory_budget=0)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return peak, result.counts.linear_solves, time.process_time() - began


given, rows = arguments(__doc__), []
for name, (size, build) in JOBS.items():
    if given.target in (None, name):
        fdrom.minimize(build(size), max_iterations=2)  # compiles the forms
        (memory, solves, seconds), large = measured(build, size), measured(build, TIMES * size)
        rows.append(
            [
                name,
                f"{size:,} to {TIMES * size:,}",
                f"{memory:.1f} to {large[0]:.1f}, {large[0] / memory:.1f}×",
                f"{solves:,} to {large[1]:,}, {large[1] / solves:.1f}×",
                f"{large[2] / seconds:.1f}×",
            ]
        )
show("At ten times the size", ["what grows", "size", "peak memory, MB", "linear solves", "time"], rows)
