"""Eight load cases beside one: a plain solve and an optimization, of a solid bracket and of the gallery's plate."""

import itertools
import runpy
import time
from math import comb, prod
from pathlib import Path

import numpy as np
from common import arguments, show
from firedrake import *

import fdrom


def plate(_):
    demo = runpy.run_path(str(Path(__file__).parents[1] / "gallery" / "bracket.py"))
    return [demo["bracket"](loads) for loads in (demo["loads"][:1], demo["loads"])]


def solid(cells):
    """Its stiffness is a polynomial with 30 coefficients, as the plate's thickness is."""
    mesh = BoxMesh(2 * cells, cells, cells, 2, 1, 1)
    x, y, z = SpatialCoordinate(mesh)
    S, V = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "CG", 2)
    factors = [[comb(n, i) * s**i * (1 - s) ** (n - i) for i in range(n + 1)] for s, n in ((x / 2, 4), (y, 1), (z, 2))]
    bumps = [Function(S).interpolate(prod(three)) for three in itertools.product(*factors)]
    stiffness, v, wall, top = Function(S).assign(1), TestFunction(V), DirichletBC(V, 0, 1), ds(6)
    cases = []
    for number, (along, across) in enumerate(itertools.product((1.8, 1.4, 1.0, 0.6), (0.3, 0.8))):
        direction = as_vector([sin(2 * number), sin(3 * number), -1]) / along
        load = Function(V).interpolate(exp(-20 * ((x - along) ** 2 + (y - across) ** 2)) * direction)
        u = Function(V)
        stress = stiffness * (sym(grad(u)) + 0.75 * div(u) * Identity(3))
        cases.append(
            (fdrom.Equation(inner(stress, grad(v)) * dx - dot(load, v) * top, u, bcs=wall), dot(load, u) * top)
        )
    return [
        fdrom.Problem(
            [equation for equation, _ in chosen],
            objective=sum(work for _, work in chosen),
            controls=fdrom.Control(stiffness, basis=bumps, lower=0.1, upper=4),
            constraints=fdrom.Constraint(stiffness * dx, upper=2),
        )
        for chosen in (cases[:1], cases)
    ]


def costs(problem):
    """The seconds of a plain solve and of an optimization, and the latter's full solves."""
    with problem.restoring():
        began = time.perf_counter()
        fdrom.solve(problem)
        seconds = time.perf_counter() - began
    with problem.restoring():
        result = fdrom.minimize(problem, model="eqp")
    assert result.converged
    return seconds, result.seconds, result.counts.full_solves


given, rows = arguments(__doc__, repeats=3), []
for build in (b for b in (solid, plate) if given.target in (None, b.__name__)):
    problems = build(int(given.set.get("cells", 8)))
    for problem in problems:  # compiles the solve's forms, which only `minimize` leaves out of its time
        with problem.restoring():
            fdrom.solve(problem)
    one, eight = np.median([[costs(problem) for problem in problems] for _ in range(given.repeats)], axis=0)
    name = f"{build.__name__}, {problems[0].equations[0].state.function_space().dim():,} unknowns"
    rows.append([name, "a solve", f"{one[0]:.2f} s", f"{eight[0]:.2f} s", f"{eight[0] / one[0]:.1f}×"])
    rows.append(
        [name, "the optimum", *(f"{c[2]:.0f} in {c[1]:.3g} s" for c in (one, eight)), f"{eight[1] / one[1]:.1f}×"]
    )
show("Load cases", ["bracket", "task", "one load", "eight loads", "ratio"], rows)
