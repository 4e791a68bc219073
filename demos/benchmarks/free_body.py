"""The gallery's body in Stokes flow: a `FreeShape` beside pyadjoint with every node of the mesh free. One rank.

pyadjoint's displacement is whitened by the same elastic energy, and a step that turns a cell over is refused.
An optimizer can gain from the mesh's own error. So each outline is judged again with elements of degree 4, on a mesh
whose interior follows it by elasticity. `--set around=N` changes the mesh.
"""

import runpy
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import peer
import pyadjoint
from common import arguments, show
from firedrake import *
from firedrake.adjoint import continue_annotation, pause_annotation
from scipy import linalg, optimize

import fdrom
from fdrom.statement.controls import DISTORTION
from fdrom.statement.shape.displacements import mesh_stiffness

given = arguments(__doc__)
demo = runpy.run_path(str(Path(__file__).parents[1] / "gallery" / "body.py"))
AROUND, MOST_SOLVES = int(given.set.get("around", 48)), int(given.set.get("solves", 500))
BODY, OUTER = demo["BODY"], (demo["STREAM"], demo["OUTFLOW"])


def stated():
    mesh = demo["ring_mesh"](AROUND, round(0.3 * AROUND))
    return demo["body"](mesh, fdrom.FreeShape(mesh, BODY, fixed=OUTER))


def distortion(mesh, first):
    """The worst cell's; infinite if one is turned over."""
    cells = mesh.coordinates.cell_node_map().values
    maps = np.linalg.solve(*(p[cells[:, 1:]] - p[cells[:, :1]] for p in (first, mesh.coordinates.dat.data_ro)))
    sizes = np.linalg.det(maps)
    return ((maps**2).sum(axis=(1, 2)) / (2 * sizes)).max() if (sizes > 0).all() else np.inf


def by_fdrom():
    problem = stated()
    first = problem.mesh.coordinates.dat.data_ro.copy()
    with problem.restoring():
        fdrom.minimize(problem, max_iterations=2)  # compiles
    result = fdrom.minimize(problem)
    rows = [(row.seconds, row.objective, row.violation, row.full_solves) for row in result.history]
    return problem.mesh, first, rows, result.objective


def by_pyadjoint():
    problem = stated()
    mesh, rows, shapes = problem.mesh, [], []
    space, first = mesh.coordinates.function_space(), mesh.coordinates.dat.data_ro.copy()
    moved, free = Function(space), ~problem.controls[0].is_held.ravel()
    stiffness = assemble(mesh_stiffness(space)).petscmat.convert("dense").getDenseArray()[np.ix_(free, free)]
    basis = linalg.inv(linalg.cholesky(stiffness / np.median(np.diag(stiffness))))
    with pyadjoint.set_working_tape():
        continue_annotation()
        mesh.coordinates.assign(mesh.coordinates + moved)
        equation = NonlinearVariationalProblem(problem.residual, problem.state, problem.bcs)
        NonlinearVariationalSolver(equation, solver_parameters=peer.LU | {"snes_type": "ksponly"}).solve()
        taped = pyadjoint.ReducedFunctional(assemble(problem.objective), pyadjoint.Control(moved))
        pause_annotation()
    forms = [(c.form, derivative(c.form, SpatialCoordinate(mesh)), c.upper) for c in problem.constraints]

    def place(z):
        moved.dat.data.ravel()[free] = basis @ z
        mesh.coordinates.dat.data[:] = first + moved.dat.data_ro

    def misses(z):
        place(z)
        return np.array([assemble(form) - wanted for form, _, wanted in forms])

    def slopes(z):
        place(z)
        return np.array([assemble(slope).dat.data_ro.ravel()[free] for _, slope, _ in forms]) @ basis

    def objective(z):
        place(z)
        if distortion(mesh, first) == np.inf:
            return 2 * float(taped.functional)
        value = float(taped(moved))
        rows.append((time.perf_counter() - began, value, np.abs(misses(z)).max(), len(rows) + 1))
        shapes.append(z.copy())
        if len(rows) >= MOST_SOLVES:
            raise peer.Enough
        return value

    start = np.zeros(free.sum())
    taped(moved), taped.derivative(), misses(start), slopes(start)  # these compile
    began = time.perf_counter()
    with suppress(peer.Enough):
        optimize.minimize(
            objective,
            start,
            jac=lambda z: taped.derivative().dat.data_ro.ravel()[free] @ basis,
            constraints={"type": "eq", "fun": misses, "jac": slopes},
            method="SLSQP",
            options={"ftol": 1e-10, "maxiter": MOST_SOLVES},
        )
    for row in sorted((row for row in rows if row[2] <= 1e-6), key=lambda row: row[1]):
        place(shapes[row[3] - 1])
        if distortion(mesh, first) <= DISTORTION:
            sound = row[1]
            break
    place(shapes[min((row for row in rows if row[2] <= 1e-6), key=lambda row: row[1])[3] - 1])
    return mesh, first, rows, sound


def judged(optimized):
    mesh = stated().mesh
    moved = Function(mesh.coordinates.function_space())
    moved.dat.data[:] = optimized.coordinates.dat.data_ro - mesh.coordinates.dat.data_ro
    mesh.coordinates.assign(mesh.coordinates + fdrom.extend_by_elasticity(mesh, BODY, [moved])[0])
    W = VectorFunctionSpace(mesh, "CG", 4) * FunctionSpace(mesh, "CG", 3)
    flow, (u, p), (v, q) = Function(W), TrialFunctions(W), TestFunctions(W)
    bcs = [DirichletBC(W.sub(0), Constant([1, 0]), OUTER[0]), DirichletBC(W.sub(0), 0, BODY)]
    stokes = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    solve(stokes == Cofunction(W.dual()), flow, bcs, solver_parameters=peer.LU)
    return assemble(inner(grad(flow.sub(0)), grad(flow.sub(0))) * dx)


runs = {"fdrom": by_fdrom(), "pyadjoint with SLSQP": by_pyadjoint()}
least = {name: min(row[1] for row in rows if row[2] <= 1e-6) for name, (_, _, rows, _) in runs.items()}
table = []
for name, (mesh, first, rows, sound) in runs.items():
    goal = max(least.values()) + 1e-3 * (rows[0][1] - max(least.values()))
    near = next(row for row in rows if row[1] <= goal and row[2] <= 1e-6)
    costs = [f"{row[3]} in {row[0]:.2g} s" for row in (near, rows[-1])]
    table.append(
        [name, *costs, f"{least[name]:.5f}", f"{distortion(mesh, first):.3g}", f"{judged(mesh):.5f}", f"{sound:.5f}"]
    )
ends = ["dissipation", "worst distortion", "judged again", f"least with a distortion of at most {DISTORTION:g}"]
show("The body in Stokes flow", ["", "to 1e-3 of the gain", "to stop", *ends], table)
