"""Scripts on a rod, and the truth for their tapes: the same script, run again without one."""

import numpy as np
import pyadjoint
from firedrake import *
from pytest import approx

MESH = UnitIntervalMesh(4)
V, R, (X,) = FunctionSpace(MESH, "CG", 1), FunctionSpace(MESH, "R", 0), SpatialCoordinate(MESH)
v, trial = TestFunction(V), TrialFunction(V)
left = (trial * v + 0.1 * trial.dx(0) * v.dx(0)) * dx
TIGHT = {"snes_rtol": 1e-12, "snes_atol": 1e-13}


def taped(script, *functions, kind=pyadjoint.ReducedFunctional, **settings):
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            controls = [pyadjoint.Control(function) for function in functions]
            return kind(script(*functions), controls if len(controls) > 1 else controls[0], tape=tape, **settings)
        finally:
            pyadjoint.pause_annotation()


def diffuser():
    """A solver, the function that it reads, and the one that it writes."""
    source, result = Function(V), Function(V)
    return LinearVariationalSolver(LinearVariationalProblem(left, source * v * dx, result)), source, result


def assert_scripts_values(problem, script, *functions):
    """The objective and its slope along one direction, away from the taped point."""
    sizes = [function.dat.data_ro.size for function in functions]
    start = np.concatenate([function.dat.data_ro.ravel() for function in functions])
    direction = 0.05 * np.cos(np.arange(len(start)))

    def truth(share):
        copies = [Function(function.function_space()) for function in functions]
        for copy, entries in zip(copies, np.split(start + share * direction, np.cumsum(sizes)[:-1]), strict=True):
            copy.dat.data[...] = entries.reshape(copy.dat.data.shape)
        return float(script(*copies))

    ours = problem.reduced_functional()
    moved = Function(functions[0].function_space())
    moved.dat.data[...] = (start + direction)[: sizes[0]].reshape(moved.dat.data.shape)
    value = ours(list(start + direction) if len(functions) > 1 else moved)
    derivatives = pyadjoint.enlisting.Enlist(ours.derivative())
    gradient = np.concatenate([np.ravel(own.dat.data_ro if hasattr(own, "dat") else own) for own in derivatives])
    assert value == approx(truth(1), rel=1e-7)
    assert gradient @ direction == approx((truth(1.001) - truth(0.999)) / 0.002, rel=1e-5)
