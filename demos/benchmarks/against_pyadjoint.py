"""The gallery's problems with several equations or sensors: fdrom's default beside pyadjoint's optimizers.

Each optimizer is tried with several scales of the objective, and its fastest is timed; `--set factor=F` tries
only that one. One rank.
"""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from common import arguments, show
from firedrake import *
from peer import LU, Peer

import fdrom

FACTORS = (1, 10, 100, 1000)
PATIENCE = 20  # a run is given up after so many times fdrom's seconds


def solver(equation, is_linear=False):
    problem = NonlinearVariationalProblem(equation.residual, equation.state, equation.bcs)
    return NonlinearVariationalSolver(problem, solver_parameters=LU | ({"snes_type": "ksponly"} if is_linear else {}))


def bracket(demo):
    u, load, works = Function(demo.V), Function(demo.V), []
    left, right = demo.stiffness(TrialFunction(demo.V)), dot(load, demo.v) * demo.top
    problem = LinearVariationalProblem(left, right, u, demo.wall, constant_jacobian=True)
    shared = LinearVariationalSolver(problem, solver_parameters=LU)
    for case in demo.loads:
        load.assign(case)
        shared.solve()
        works.append(assemble(dot(load, u) * demo.top))
    return sum(works)


def cooling(demo):
    solver(demo.flow).solve()
    solver(demo.heat, is_linear=True).solve()
    return assemble(demo.problem.objective)


def sensors(demo):
    solver(demo.problem.equations[0], is_linear=True).solve()
    miss = (Function(demo.readings.function_space()).interpolate(demo.u) - demo.readings) / demo.NOISE
    return assemble(miss**2 * dx) + assemble(demo.roughness)


def race(record, repeats):
    demo = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "gallery" / f"{record.__name__}.py")))
    problem = demo.problem
    with problem.restoring():
        best = fdrom.minimize(problem, optimality_tolerance=1e-8)
    with problem.restoring():
        peer = Peer(problem, lambda: record(demo))
    assert best.converged and np.isclose(peer.first, abs(best.initial_objective), rtol=1e-7)

    def has_reached(row):
        return abs(row[1] - best.objective) < 1e-6 * abs(best.initial_objective) and row[2] <= 1e-6

    def ours():
        with problem.restoring():
            history = fdrom.minimize(problem).history
        return next((r.seconds, r.full_solves) for r in history if has_reached((r.seconds, r.objective, r.violation)))

    def theirs(optimizer, factor, limit):
        with problem.restoring():
            rows = peer.run(optimizer, factor, lambda row: has_reached(row) or row[0] > limit)
        return rows[-1][0] if has_reached(rows[-1]) else np.inf, len(rows)

    limit, chosen = PATIENCE * ours()[0], {}
    for optimizer in ("SLSQP" if problem.constraints else "L-BFGS-B", "IPOPT"):
        tries = {}
        for factor in [float(given.set["factor"])] if "factor" in given.set else FACTORS:
            tries[factor] = theirs(optimizer, factor, min([limit, *(seconds for seconds, _ in tries.values())]))
        chosen[optimizer] = min(tries, key=tries.get)
    runs = [[ours(), *(theirs(*choice, limit) for choice in chosen.items())] for _ in range(repeats)]
    costs = np.median(runs, axis=0)
    names = ["fdrom", *(f"{optimizer}, objective × {factor}" for optimizer, factor in chosen.items())]
    return [
        [record.__name__, name, f"{solves:.0f}", f"{seconds:.3g}", f"{seconds / costs[0, 0]:.1f}×"]
        if np.isfinite(seconds)
        else [record.__name__, name, f"> {solves:.0f}", f"> {limit:.3g}", f"> {limit / costs[0, 0]:.0f}×"]
        for name, (seconds, solves) in zip(names, costs, strict=True)
    ]


given = arguments(__doc__, repeats=3)
records = [record for record in (bracket, cooling, sensors) if given.target in (None, record.__name__)]
rows = [row for record in records for row in race(record, given.repeats)]
show("To S < 1e-6", ["problem", "optimizer", "full solves", "seconds", "over fdrom"], rows)
