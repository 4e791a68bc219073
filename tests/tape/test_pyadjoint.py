import numpy as np
import pyadjoint
import pytest
from firedrake import *
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional, minimize, taylor_test
from pyadjoint.verification import taylor_to_dict

import fdrom
from catalog import CASES, real


@pytest.fixture
def tape():
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        yield tape
        pyadjoint.pause_annotation()


@pytest.mark.parametrize("name", ["conduction", "several_kinds_of_control", "field_in_the_boundary_data"])
def test_pyadjoints_taylor_test_accepts_our_functional(name):
    functional = CASES[name]().reduced_functional()
    point = [control.tape_value() for control in functional.controls]
    steps = [AdjFloat(0.7) if isinstance(p, float) else Function(p.function_space()).assign(0.5) for p in point]
    assert taylor_test(functional, point, steps) > 1.9
    assert min(taylor_to_dict(functional, point, steps)["R2"]["Rate"]) > 2.7


def test_the_riesz_map_leaves_the_entries_of_every_kind_of_control():
    functional = CASES["several_kinds_of_control"]().reduced_functional()
    for dual, primal in zip(functional.derivative(), functional.derivative(apply_riesz=True), strict=True):
        assert primal == dual if isinstance(dual, float) else np.array_equal(primal.dat.data_ro, dual.dat.data_ro)


def test_pyadjoints_minimize_accepts_our_functional():
    expected = fdrom.minimize(CASES["field_in_the_boundary_data"]())
    functional = CASES["field_in_the_boundary_data"]().reduced_functional()
    best = minimize(functional, bounds=(-10, 0.3), tol=1e-12)
    assert best.dat.data_ro == pytest.approx(expected.controls, abs=1e-4)
    assert functional(best) == pytest.approx(expected.objective, rel=1e-7)


def poisson():
    mesh = UnitSquareMesh(6, 6)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, k, edge = Function(V), TestFunction(V), real(mesh, 1.0), real(mesh, 0.1)
    load = Function(V).interpolate(1 + x)
    return V, u, v, k, edge, load, (u - x * y) ** 2 * dx


def nonlinear():
    V, u, v, k, edge, load, misfit = poisson()
    solve((k * (1 + u**2) * inner(grad(u), grad(v)) - load * v) * dx == 0, u, DirichletBC(V, edge, 1))
    objective = assemble(misfit)
    load.assign(0)  # a later change must not reach the problem
    return ReducedFunctional(objective, [Control(k), Control(edge)])


def linear_with_arithmetic():
    V, u, v, k, edge, load, misfit = poisson()
    copy = Function(k.function_space()).assign(2 * k)
    problem = LinearVariationalProblem(
        copy * inner(grad(TrialFunction(V)), grad(v)) * dx, edge * load * v * dx, u, DirichletBC(V, 0, 1)
    )
    LinearVariationalSolver(problem).solve()
    objective = 3 * assemble(misfit) ** 0.5 + 0.01 * assemble((k - 1) ** 2 * dx) / assemble(load * dx)
    return ReducedFunctional(objective, [Control(k), Control(edge)], scale=2.0)


def mixed():
    mesh = UnitSquareMesh(4, 4)
    W, k = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0), real(mesh, 1.0)
    w, (t, r) = Function(W), TestFunctions(W)
    s, p = split(w)
    solve((k * inner(s, t) - p * div(t) - (div(s) - 1) * r) * dx == 0, w)
    return ReducedFunctional(assemble((w.subfunctions[1] - 0.1) ** 2 * dx), Control(k))


@pytest.mark.parametrize("record", [nonlinear, linear_with_arithmetic, mixed])
def test_a_tape_gives_a_problem_with_the_same_optimum(tape, record):
    functional = record()
    start = [control.tape_value().copy(deepcopy=True) for control in functional.controls]
    blocks = len(tape.get_blocks())
    problem = fdrom.from_pyadjoint(functional, lower=0.05, upper=20)
    result = fdrom.minimize(problem)
    assert fdrom.check(problem).passed
    assert len(tape.get_blocks()) == blocks and pyadjoint.annotate_tape()

    with pyadjoint.stop_annotating():
        assert result.converged
        assert functional(start) == pytest.approx(result.initial_objective, rel=1e-7)
        count = len(start)
        best = minimize(functional, scale=functional.scale, bounds=[[0.05] * count, [20] * count], tol=1e-13)
        assert functional(best) == pytest.approx(result.objective, rel=1e-6)
        assert np.ravel([float(b) for b in (best if count > 1 else [best])]) == pytest.approx(result.controls, rel=1e-2)


def test_the_problems_own_control_can_be_the_point_of_a_taylor_test():
    problem = CASES["field_in_the_boundary_data"]()
    field = problem.controls[0].coefficient
    assert taylor_test(problem.reduced_functional(), field, Function(field.function_space()).assign(1)) > 1.9
    assert not field.dat.data_ro.any()
