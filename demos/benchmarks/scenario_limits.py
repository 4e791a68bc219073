"""Scenarios where a common basis is tried hardest: ten times as many, and shots that share none."""

import statistics
import tracemalloc

import numpy as np
from common import show
from firedrake import *
from random_plate import random_plate

import fdrom

CELLS = 40
COUNTS = (100, 1000)
BUDGET = 10  # megabytes
SHOTS = 32
REPEATS = 3


def grown(measure: str, count: int) -> tuple[fdrom.Result, float]:
    """A whole run, and its peak of megabytes in Python's objects and NumPy's arrays."""
    problem = random_plate(CELLS, count).problem(measure)
    tracemalloc.start()
    result = fdrom.minimize(problem, memory_budget=BUDGET)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    assert result.converged, result.message
    return result, peak


def shots(is_field: bool) -> fdrom.Problem:
    """Damped waves of one frequency, from sources all over a square. The medium is to dampen them near each source."""
    mesh = UnitSquareMesh(40, 40)
    V, x = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, place = Function(V), TestFunction(V), Constant([0.0, 0.0])
    slowness = Function(FunctionSpace(mesh, "CG", 1)).assign(1)
    ramps = [Function(slowness.function_space()).interpolate(own) for own in (Constant(1), *x, x[0] * x[1])]
    pulse = exp(-1000 * (x - place) ** 2)
    F = (inner(grad(u), grad(v)) - 900 * (slowness * dot(u, v) + 0.3 * dot(perp(u), v) + pulse * v[0])) * dx(degree=2)
    miss = 1e3 * (u - as_vector([0.1, 0.2]) * pulse) ** 2 * pulse * dx(degree=2)
    return fdrom.Problem(
        F,
        u,
        scenarios=fdrom.Scenarios({place: np.random.default_rng(0).uniform(0.1, 0.9, (SHOTS, 2))}),
        controls=fdrom.Control(slowness, basis=None if is_field else ramps),
        objective=fdrom.mean(miss) + (slowness - 1) ** 2 * dx,
    )


fdrom.minimize(random_plate(CELLS, COUNTS[0]).problem("mean"))  # compiles the forms
rows = []
for measure in ("mean", "cvar"):
    (few, small), (many, large) = (grown(measure, count) for count in COUNTS)
    solves = f"{few.counts.full_solves:,} to {many.counts.full_solves:,}"
    steps = f"{few.history[-1].iteration} to {many.history[-1].iteration}"
    rows.append([measure, steps, solves, f"{many.seconds / few.seconds:.1f}×", f"{small:.0f} to {large:.0f}"])
show(
    f"From {COUNTS[0]} to {COUNTS[1]:,} scenarios", ["measure", "steps", "full solves", "time", "peak memory, MB"], rows
)

rows = []
for name, is_field in (("four numbers", False), ("a field", True)):
    pairs = [[fdrom.minimize(shots(is_field), model=model) for model in ("auto", "full")] for _ in range(REPEATS)]
    assert all(result.converged for pair in pairs for result in pair)
    ratio = statistics.median(default.seconds / full.seconds for default, full in pairs)
    rows.append([name, *(result.counts.full_solves for result in pairs[0]), f"{ratio:.2f}"])
show(f"{SHOTS} shots", ["control", "the default's full solves", "those of `full`", "its time over that"], rows)
