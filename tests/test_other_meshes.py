"""Controls and data on another mesh, and a state that is read on one. The truth is a plain Firedrake script."""

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom
from other_meshes import COARSE, FINE, MEASURED, WALL, WINDOW, K, V, W, misfit, penalty, residual, script, steady
from rerun import assert_scripts_values, taped


@pytest.fixture(scope="module")
def optimum():
    """That of pyadjoint's replay, which knows nothing of stencils."""
    result = fdrom.minimize(fdrom.from_pyadjoint(taped(script, Function(K)), replay=True))
    assert result.converged
    return result


def test_values_and_derivatives_are_the_scripts():
    problem = steady()
    assert fdrom.check(problem).passed
    assert_scripts_values(problem, script, problem.controls[0].coefficient)


@pytest.mark.parametrize(
    ("method", "model", "options", "control"),
    [
        ("sqp", "eqp", {}, {}),
        ("auglag", "rom", {}, {}),
        ("auglag", "eqp", {"dense_limit": 0}, {"norm": "H1"}),
        ("pqn", "auto", {}, {}),
        ("slsqp", "full", {}, {}),
    ],
)
def test_every_method_finds_the_optimum(optimum, method, model, options, control):
    result = fdrom.minimize(steady(**control), method, model, **options)
    assert result.converged and result.controls == approx(optimum.controls, abs=1e-3)


def test_a_basis_may_be_on_the_other_mesh(optimum):
    result = fdrom.minimize(steady(basis=[Function(K, val=row) for row in np.eye(K.dim())]))
    assert result.converged and result.objective == approx(optimum.objective, rel=1e-7)


def test_its_tape_is_read(optimum):
    result = fdrom.minimize(fdrom.from_pyadjoint(taped(script, Function(K)), replay=False))
    assert result.converged and result.controls == approx(optimum.controls, abs=1e-3)


def test_a_loop_that_is_read_on_another_mesh_is_hyperreduced():
    def looped(k):
        u, old, log_k, cost = Function(V), Function(V), Function(V).interpolate(k), assemble(penalty(k))
        step = (u - old) * TestFunction(V) * dx + residual(u, log_k)
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(step, u, WALL))
        for _ in range(5):
            solver.solve()
            old.assign(u)
            cost += assemble(misfit(Function(W).interpolate(0.5 * u)))
        return cost

    k = Function(K)
    problem = fdrom.from_pyadjoint(taped(looped, k), replay=False)
    assert_scripts_values(problem, looped, k)
    with problem.restoring():
        full = fdrom.minimize(problem, model="full")
    reduced = fdrom.minimize(problem, model="eqp")
    assert reduced.converged and reduced.counts.reduced_solves and reduced.objective == approx(full.objective, rel=1e-7)


def test_fields_of_a_mixed_state_and_a_control_on_part_of_the_domain():
    pairs, seen = V * VectorFunctionSpace(FINE, "CG", 1), VectorFunctionSpace(WINDOW, "CG", 1)
    w, test, gain = Function(pairs), TestFunction(pairs), Constant(2.0)

    def forms(source):
        spread = interpolate(gain * source, V, allow_missing_dofs=True)
        equation = (inner(w, test) - spread * test[0] - w[0] * (test[1] + 2 * test[2])) * dx(FINE)
        gap = interpolate(split(w)[1], seen) - as_vector([MEASURED, 1])
        return equation, inner(gap, gap) * dx(WINDOW)

    def plain(source):
        equation, objective = forms(source)
        solve(equation == 0, w)
        return assemble(objective)

    source = Function(W).assign(0.3)
    equation, objective = forms(source)
    problem = fdrom.Problem(equation, w, objective=objective, controls=fdrom.Control(source))
    assert_scripts_values(problem, plain, source)


def stated(coefficient, objective=lambda u, k: u**2 * dx):
    u, k = Function(V), Function(K)
    return fdrom.Problem(residual(u, coefficient(k)), u, objective=objective(u, k), controls=fdrom.Control(k))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: stated(lambda k: k), r"interpolate\(f, space\)"),
        (lambda: stated(lambda k: interpolate(k**2, V)), "Interpolate each Function alone"),
        (lambda: stated(lambda k: interpolate(k.dx(0), V)), "Interpolate each Function alone"),
        (lambda: stated(lambda k: interpolate(k * SpatialCoordinate(COARSE)[0], V)), "each Function alone"),
        (lambda: stated(lambda k: interpolate(k + 1, V, allow_missing_dofs=True)), "each Function alone"),
        (lambda: stated(lambda k: interpolate(k, V) * interpolate(MEASURED, V)), "does not cover"),
        (lambda: stated(lambda k: interpolate(k, V), lambda u, k: k**2 * ds(9, domain=COARSE)), "the mesh lacks"),
    ],
)
def test_what_is_not_supported_is_named(build, message):
    with pytest.raises(fdrom.InputError, match=message):
        build()


def on_the_wall(data, control):
    u = Function(V)
    laplace = inner(grad(u), grad(TestFunction(V))) * dx
    objective = (u - 3) ** 2 * dx
    return fdrom.Problem(laplace, u, bcs=DirichletBC(V, data, 1), objective=objective, controls=fdrom.Control(control))


def test_boundary_data_may_read_fixed_data_of_another_mesh_and_no_control():
    level, far = Constant(1.0), Function(K).assign(0.5)
    assert fdrom.minimize(on_the_wall(level + 2 * far, level)).controls == approx([2])
    with pytest.raises(fdrom.InputError, match="another mesh, and is in boundary data"):
        on_the_wall(2 * far, far)
    with pytest.raises(fdrom.InputError, match="interpolation between meshes"):
        on_the_wall(interpolate(far, V), level)
