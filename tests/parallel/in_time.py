"""Many controls of time steps. test_in_time.py runs this under mpiexec, and calls its functions on one rank."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from firedrake import *

import fdrom
from fdrom import Constraint, Control, Problem, TimeSteps, at_every_step, over_time
from fdrom.api.driver import Optimization
from fdrom.base import stored_matrix
from fdrom.runs.checkpoint import Checkpoints
from fdrom.runs.manifest import read_manifest
from timed_cases import TIMED

comm = COMM_WORLD
RELEASED = Path(__file__).parents[1] / "data" / "format3_timed"
knotted_field = TIMED["field_with_knots_on_discontinuous_cells"]


def every_kind(cells=24, steps=4):
    """A field as the initial state, as a coefficient, and with knots and a previous value; a signal; and a number."""
    mesh = UnitIntervalMesh(cells)
    V = FunctionSpace(mesh, "CG", 1)
    (x,) = SpatialCoordinate(mesh)
    u, old, start, source, old_source = (Function(V) for _ in range(5))
    v = TestFunction(V)
    decay = Function(FunctionSpace(mesh, "DG", 0))
    inflow, load, dt = Constant(0.0), Constant(0.0), Constant(0.0)
    rate = (u - old) / dt + decay * u - (source + old_source) / 2 - load * x
    effort = start**2 + source**2 + (source - old_source) ** 2 + 10 * decay**2 + inflow**2 + load**2
    previous = {u: old, source: old_source}
    return Problem(
        (rate * v + 0.01 * u.dx(0) * v.dx(0)) * dx(degree=3),
        u,
        bcs=DirichletBC(V, inflow, 1),
        time=TimeSteps(np.linspace(0, 1, steps + 1), previous=previous, initial={u: start}, step=dt),
        objective=over_time(((u - x) ** 2 + 0.02 * effort) * dx(degree=3)),
        controls=[
            Control(start, upper=0.5),
            Control(inflow, knots=[0, 0.5, 1]),
            Control(decay),
            Control(source, knots=[0, 1], lower=-0.1 * x),
            Control(load),
        ],
        constraints=Constraint(at_every_step(u * dx), upper=0.45),
    )


def optimize(problem, method="auglag", model="auto", write=None, read=None, **options):
    """What a run has found, and how many unknowns each rank has held. `write` and `read` are folders of checkpoints."""
    run = Optimization(problem, method, model, fdrom.Options(dense_limit=0, **options))
    if write:
        run.keep = Checkpoints(write, problem, run.choice.spread).write
    snapshot = read and Checkpoints(read, problem, run.choice.spread).read(read_manifest(read))
    result = run.run(None, snapshot)
    assert result.converged or "max_iterations" in options, result.message
    assert len(result.controls) == sum(control.size for control in problem.controls)
    assert len(set(comm.allgather((result.objective, result.controls.tobytes())))) == 1
    return {
        "objectives": [row.objective for row in result.history],
        "converged": result.converged,
        "held": comm.allgather(len(run.point.x)),
        "rank": result.history[1].basis_size,
    }


def runs():
    found = {
        "every kind, in full": optimize(every_kind(cells=2, steps=2), model="full", max_iterations=2),
        "every kind, by pqn": optimize(every_kind(cells=6), "pqn", max_iterations=4),
        "sensors": optimize(TIMED["initial_field_from_sensors"](), None),
        "a field with knots": optimize(knotted_field()),
        "a field with knots, by sqp": optimize(knotted_field(), "sqp", max_iterations=3),
        "no field": optimize(TIMED["crank_nicolson_with_uneven_steps_and_data"](), max_iterations=4),
    }
    with pytest.MonkeyPatch.context() as patch:
        # Only one of two ranks has so many columns that it stores its rows in blocks.
        patch.setattr(stored_matrix, "BLOCKING", stored_matrix.Blocking(least_height=3, entries=0, narrow=7))
        found["rows in blocks"] = optimize(every_kind(cells=2, steps=10), "pqn", max_iterations=4, memory_budget=0)
        found["more rows than controls"] = optimize(every_kind(cells=2, steps=16), "pqn", max_iterations=4)
    return found


def halt(folder):
    return optimize(every_kind(), write=folder, max_iterations=2)


def resume(folder):
    """By `pqn`, whose first step is quick, and follows the stored scale of each unknown."""
    return optimize(every_kind(), "pqn", read=folder, max_iterations=3)


def resume_the_release():
    """An earlier release took two steps on two ranks, of which the first stored all controls."""
    return optimize(knotted_field(), read=RELEASED)


def all_ranks_agree_on_a_signal():
    """A second run starts from the signal that the first has left, unless any rank has set the coefficient since."""
    problem = every_kind(cells=6)
    source = problem.controls[3]
    first = fdrom.minimize(problem, "pqn", dense_limit=0, max_iterations=1)
    second = fdrom.minimize(problem, dense_limit=0, max_iterations=0)
    assert second.controls == pytest.approx(first.controls) and (source.signal[0] != source.signal[1]).any()
    assert fdrom.check(problem).passed

    source.coefficient.dat.data[:1] += comm.rank == comm.size - 1
    fdrom.minimize(problem, dense_limit=0, max_iterations=0)
    assert (source.signal[0] == source.signal[1]).all()

    source.upper = np.r_[np.ones(source.size - 1), -1.0]
    with pytest.raises(fdrom.InputError, match="bound"):
        fdrom.minimize(problem, dense_limit=0)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    all_ranks_agree_on_a_signal()
    record = runs()
    record["halted"] = halt(folder / "several")
    record["resumed"] = resume(folder / "one")
    record["released"] = resume_the_release()
    if comm.rank == 0:
        (folder / "found.json").write_text(json.dumps(record))
