"""Less usual ways of stepping and solving. The reduced trajectory must reach the full model's optimum on each."""

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from pytest import approx

import fdrom
from fdrom import Control, Equation, Problem, TimeSteps, over_time
from timed_cases import DX, backward_euler, diffusion, scalar


def projection_method():
    mesh = UnitSquareMesh(4, 4)
    V, Q, (x, y) = VectorFunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    guess, u, old, p, v, q = Function(V), Function(V), Function(V), Function(Q), TestFunction(V), TestFunction(Q)
    stirring, walls = Constant(1.0), DirichletBC(V, 0, "on_boundary")
    rate = (guess - old) / 0.25 + grad(guess) * old - stirring * as_vector([y, x * x])
    equations = [
        Equation((dot(rate, v) + 0.1 * inner(grad(guess), grad(v))) * DX, guess, bcs=walls),
        Equation((0.25 * dot(grad(p), grad(q)) - dot(guess, grad(q))) * DX, p),
        Equation(dot(u - guess + 0.25 * grad(p), v) * DX, u),
    ]
    objective = over_time((u[0] - y + 0.5) ** 2 * DX + 1e-4 * stirring**2 * DX(mesh))
    time = TimeSteps(np.linspace(0, 1, 5), previous={u: old})
    return Problem(equations, time=time, objective=objective, controls=Control(stirring, knots=[0, 1]))


def waves_from_a_mixed_initial_control():
    mesh = UnitIntervalMesh(6)
    W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 1)
    w, old, start, (a, b), (x,) = Function(W), Function(W), Function(W), TestFunctions(W), SpatialCoordinate(mesh)
    (height, speed), t = (w + old) / 2, Function(FunctionSpace(mesh, "R", 0))
    residual = (
        dot(w - old, as_vector([a, b])) / 0.2 - speed * a + (1 + t) * height.dx(0) * b.dx(0) + height**3 * b
    ) * DX
    time = TimeSteps(np.linspace(0, 1, 6), previous={w: old}, initial={w: start}, time=t)
    objective = ((w[0] - x) ** 2 + 0.1 * dot(start, start)) * DX
    return Problem(
        residual, w, bcs=DirichletBC(W.sub(0), 0, 1), time=time, objective=objective, controls=Control(start)
    )


def a_filtered_source_in_a_mixed_state(start="control", **settings):
    """The first field needs the second, but not the other way round."""
    mesh = UnitIntervalMesh(6)
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    w, old, (a, b), q = Function(V * V), Function(V * V), TestFunctions(V * V), Function(V).assign(0.1)
    (u, source), (u_old, source_old) = split(w), split(old)
    u_rate, source_rate = (u - u_old) / 0.25, (source - source_old) / 0.25
    residual = ((u_rate - source) * a + diffusion(u, a) + (source_rate - q) * b + 0.1 * source.dx(0) * b.dx(0)) * DX
    given = Function(V * V)
    for field in (*given.subfunctions, old.sub(1)):
        field.interpolate(x / 2)
    given.sub(0).interpolate(x**2)
    initial = {"control": {w: as_vector([x, q])}, "function": {w: given}, "previous": None}[start]
    time = TimeSteps(np.linspace(0, 1, 5), previous={w: old}, initial=initial)
    objective = over_time((u - x) ** 2 * DX) + (0.1 * q**2 + 0.1 * source**2) * DX
    bcs = DirichletBC(w.function_space().sub(0), 0, 1)
    return Problem(residual, w, bcs=bcs, time=time, objective=objective, controls=Control(q), **settings)


def a_final_form_that_is_not_finite_earlier():
    mesh, x, _, u, old, v = scalar()
    q = Constant(2.0)
    residual = (((u - old) / 0.25 - q * (1 + x)) * v + diffusion(u, v)) * DX
    time = TimeSteps(np.linspace(0, 1, 5), previous={u: old}, initial={u: -1})
    return Problem(residual, u, time=time, objective=(u - ln(u)) * DX, controls=Control(q))


def a_state_that_no_control_reaches():
    mesh, x, _, u, old, v = scalar()
    q, time = Constant(0.0), TimeSteps([0, 1, 2], previous={u: old})
    objective = over_time((u - q) ** 2 * DX)
    return Problem((u - old - x) * v * DX, u, time=time, objective=objective, controls=Control(q, knots=[1, 2]))


def an_own_jacobian():
    problem = backward_euler()
    (equation,), v = problem.equations, problem.residual.arguments()[0]
    trial, (old,) = TrialFunction(v.function_space()), problem.time.earlier
    rough = (trial * v / problem.time.step + 0.1 * (1 + old**2) * inner(grad(trial), grad(v))) * DX
    settings = {"bcs": equation.bcs, "Jp": rough, "solver_parameters": {"ksp_type": "gmres", "pc_type": "jacobi"}}
    return Problem(
        equation.residual,
        equation.state,
        time=problem.time,
        objective=problem.objective,
        controls=problem.controls,
        **settings,
    )


UNUSUAL = {
    "one step": lambda: backward_euler(steps=1),
    "multigrid": lambda: backward_euler(solver_parameters={"ksp_type": "gmres", "pc_type": "gamg"}),
    **{
        build.__name__: build
        for build in (
            projection_method,
            waves_from_a_mixed_initial_control,
            a_filtered_source_in_a_mixed_state,
            a_final_form_that_is_not_finite_earlier,
            a_state_that_no_control_reaches,
            an_own_jacobian,
        )
    },
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_the_checks_pass_and_the_models_agree(name):
    problem = UNUSUAL[name]()
    report = fdrom.check(problem)
    assert report.passed, str(report)
    with problem.restoring():
        full = fdrom.minimize(problem, model="full")
    reduced = fdrom.minimize(problem)
    assert full.converged and reduced.converged and reduced.counts.full_solves <= full.counts.full_solves + 1
    assert reduced.objective == approx(full.objective, abs=1e-8 * full.initial_objective)


@pytest.mark.parametrize("start", ["control", "function", "previous"])
def test_a_state_in_pieces_has_the_trajectory_and_the_optimum_of_the_whole(start):
    """A solver of the user's own keeps a state whole."""
    pieces, whole = (a_filtered_source_in_a_mixed_state(start, solver_parameters=p) for p in (None, {"pc_type": "lu"}))
    assert [len(problem.forms.equations) for problem in (pieces, whole)] == [2, 1]
    found, expected = (fdrom.minimize(problem, model="full") for problem in (pieces, whole))
    assert found.initial_objective == approx(expected.initial_objective, rel=1e-8)
    assert found.converged and found.objective == approx(expected.objective, rel=1e-7)
    assert np.array(pieces.state.dat.data_ro) == approx(np.array(whole.state.dat.data_ro), abs=1e-4)


def test_the_papers_preset_reaches_the_optimum():
    result = fdrom.minimize(backward_euler(), preset="paper")
    assert result.converged and result.objective == approx(fdrom.minimize(backward_euler()).objective, rel=1e-4)


def test_a_trajectory_is_a_reduced_functional_for_pyadjoint():
    functional = backward_euler().reduced_functional()
    point = [control.tape_value() for control in functional.controls]
    rates = pyadjoint.taylor_to_dict(functional, point, [pyadjoint.AdjFloat(0.5)] * len(point))
    assert len(point) == 7 and min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.8
