"""Whole fields as controls: fdrom's default beside pyadjoint, and on a mesh with 16 times the cells. One rank.

The goal is the better side's objective, plus 1 % of it for a layout, or else plus 1e-4 of what it has gained.
`--target NAME` runs one problem, and `--set cells=N` changes its mesh.
"""

import runpy
from pathlib import Path

import numpy as np
import peer
from common import arguments, show
from firedrake import *

import fdrom
from fdrom_topology import TopologyOptions, topology

FACTORS = (0.1, 1, 10)  # on the objective, which is also multiplied by the number of controls
PATIENCE = 15  # pyadjoint is given up after so many times the seconds that fdrom takes to its own goal


def cantilever(cells=20):
    return topology(TopologyOptions(cells=cells, radius=0.03)).problem


def heat_sink(cells=40):
    return topology(TopologyOptions(case="heat_sink", cells=cells)).problem


def duct(cells=20):
    return runpy.run_path(str(Path(__file__).parents[1] / "gallery" / "channel.py"))["duct"](cells)


def conductivity(cells=32):
    """A hidden bump in the logarithm of a conductivity, from the temperature that it causes."""
    mesh = UnitSquareMesh(cells, cells)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, m = Function(V), TestFunction(V), Function(V).interpolate(exp(-25 * ((x - 0.3) ** 2 + (y - 0.65) ** 2)))
    F, bc = (exp(m) * inner(grad(u), grad(v)) - v) * dx, DirichletBC(V, 0, "on_boundary")
    solve(F == 0, u, bc)
    objective = ((u - u.copy(deepcopy=True)) ** 2 + 1e-9 * inner(grad(m), grad(m))) * dx
    return fdrom.Problem(F, u.assign(0), bcs=bc, objective=objective, controls=fdrom.Control(m.assign(0)))


def wall_heating(cells=48):
    """The bounded flux through a floor that best warms a draught to a wanted profile."""
    mesh = UnitSquareMesh(cells, cells)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, flux = Function(V), TestFunction(V), Function(V)
    F = (0.05 * inner(grad(u), grad(v)) + u.dx(0) * v) * dx - flux * v * ds(3)
    objective = (u - sin(pi * x) ** 2 * (1 - y)) ** 2 * dx + 1e-4 * flux**2 * ds(3)
    return fdrom.Problem(
        F, u, bcs=DirichletBC(V, 0, 1), objective=objective, controls=fdrom.Control(flux, lower=-0.2, upper=0.5)
    )


def taped(problem):
    """All these equations are linear."""
    for equation in problem.equations:
        own = NonlinearVariationalProblem(equation.residual, equation.state, equation.bcs)
        NonlinearVariationalSolver(own, solver_parameters=peer.LU | {"snes_type": "ksponly"}).solve()
    return assemble(problem.objective)


def ours(problem, **settings):
    with problem.restoring():
        result = fdrom.minimize(problem, optimality_tolerance=1e-5, verbose=False, **settings)
    return [(row.seconds, row.objective, row.violation, row.full_solves) for row in result.history]


def best(*runs):
    return min((row[1] for rows in runs for row in rows if row[2] <= 1e-6), default=np.inf)


def cost(rows, problem, optimum):
    """Seconds and full solves."""
    goal = optimum + (0.01 * abs(optimum) if problem.constraints else 1e-4 * (rows[0][1] - optimum))
    return next(((row[0], row[3]) for row in rows if row[1] <= goal and row[2] <= 1e-6), (np.inf, 0))


def optimizer_for(problem):
    return "IPOPT" if problem.constraints else "L-BFGS-B"


def theirs(problem, mine, limit):
    """pyadjoint's rows with each of the `FACTORS`, until it is as good as our runs or has spent `limit` seconds."""
    with problem.restoring():
        other = peer.Peer(problem, lambda: taped(problem), by_mass=True)

    def is_done(row):
        return row[0] > limit or cost([mine[0][0], (*row, 0)], problem, best(*mine))[0] < np.inf

    def run(factor):
        with problem.restoring():
            rows = other.run(optimizer_for(problem), factor * len(other.start), is_done)
        return [(*row, number) for number, row in enumerate(rows, start=1)]

    return [run(factor) for factor in FACTORS]


def race(build, cells, repeats):
    problem = build(cells)
    mine = [ours(problem) for _ in range(1 + repeats)][1:]  # the first compiles
    limit = PATIENCE * cost(mine[0], problem, best(*mine))[0]
    optimizer, tries = optimizer_for(problem), theirs(problem, mine, limit)
    optimum = best(*mine, *tries)
    (seconds, solves), fastest = (
        np.median([cost(rows, problem, optimum) for rows in mine], axis=0),
        min(cost(rows, problem, optimum) for rows in tries),
    )
    fine = ours(finer := build(4 * cells))
    if fastest[1]:
        other = f"{optimizer}: {fastest[1]} in {fastest[0]:.2g} s, {fastest[0] / seconds:.1f}×"
    else:
        other = f"{optimizer}: {best(*tries) / optimum - 1:.1%} above after {limit:.2g} s, > {limit / seconds:.0f}×"
    return [build.__name__, f"{solves:.0f} in {seconds:.2g} s", other, cost(fine, finer, best(fine))[1]]


peer.PAIRS = 10  # with thousands of controls, more make IPOPT's own steps slow
if __name__ == "__main__":
    given, builds = arguments(__doc__, repeats=3), (cantilever, heat_sink, duct, conductivity, wall_heating)
    chosen = [build for build in builds if given.target in (None, build.__name__)]
    rows = [race(build, int(given.set.get("cells", build.__defaults__[0])), given.repeats) for build in chosen]
    show("To the goal", ["problem", "fdrom", "pyadjoint", "our solves on 16 times the cells"], rows)
