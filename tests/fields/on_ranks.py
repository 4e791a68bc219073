"""Run under mpiexec by test_runs.py, which also calls `optima` on one rank."""

import json
import sys
import tracemalloc

from firedrake import *

import fdrom
from fdrom.api.driver import Optimization
from field_cases import WIDE, mixed_sink, on_the_edge, shaft, sink, smooth_source


def relabeled(mesh):
    """Its coordinates are a read-only view."""
    return RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "DG", 0)).assign(1)], [7])


def optima():
    runs = {
        "a layout": (sink(radii=[0.1, WIDE]), None),
        "in pieces": (mixed_sink(False, WIDE), None),
        "reduced": (sink(radius=WIDE, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi"}), None),
        "an edge": (on_the_edge(), None),
        "an edge, by sqp": (on_the_edge(is_flux=True), "sqp"),
        "an edge, by a baseline": (on_the_edge(), "slsqp"),
        "smooth": (smooth_source(norm="H1", lower=0, upper=0.4), None),
        "smooth, by pqn": (smooth_source(norm="H1", lower=0, upper=0.4), "pqn"),
        "a shape": (shaft(relabeled(UnitSquareMesh(10, 10)), (2, 4)), None),
    }
    found = {}
    for name, (problem, method) in runs.items():
        result = fdrom.minimize(problem, method)
        assert result.converged, f"{name}: {result.message}"
        assert name != "reduced" or result.counts.reduced_solves > 10
        assert len(result.controls) == sum(control.size for control in problem.controls)
        assert len(set(COMM_WORLD.allgather((result.objective, result.controls.tobytes())))) == 1
        found[name] = result.objective
    return found


def held():
    """The most unknowns on a rank, and the most bytes in its arrays, while a large layout is optimized."""
    problem, sizes = sink(128), []
    run = Optimization(problem, None, "eqp", fdrom.Options(max_iterations=12, cross_check=False))
    run.keep = lambda snapshot: sizes.append((len(snapshot.x), tracemalloc.get_traced_memory()[0]))
    tracemalloc.start()
    run.run(None)
    tracemalloc.stop()
    return max(COMM_WORLD.allgather(sizes[-1]))


if __name__ == "__main__":
    record = json.dumps({"optima": optima(), "held": held()})
    if COMM_WORLD.rank == 0:
        with open(sys.argv[1], "w") as file:
            file.write(record)
