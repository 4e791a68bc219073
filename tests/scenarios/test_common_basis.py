"""Many steady scenarios in one basis: the same optimum as the full model's, for little more than one full pass."""

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom
from scenario_cases import DensePlate, goals, plate


def against_the_full_model(make, passes, **options):
    result = fdrom.minimize(problem := make(), **options)
    expected = fdrom.minimize(make(), model="full")
    assert result.converged and expected.converged and result.objective == approx(expected.objective, rel=1e-7)
    assert result.counts.full_solves <= passes * len(problem.scenarios)
    return result, expected


@pytest.mark.parametrize("name", ["mean", "std", "cvar", "worst", "a limit on cvar", "in every scenario"])
def test_500_scenarios_take_one_confirming_pass(name):
    """The optimum's own measures, by dense algebra, are the reported ones."""
    case = plate(500)
    dense = DensePlate(case)
    objective, constraints, reference = goals(case, dense, np.ones(500))[name]
    result = fdrom.minimize(case.problem(objective, constraints))
    assert result.converged and 500 < result.counts.full_solves <= 1.3 * 500
    assert 0 < result.history[1].sampled_fraction <= 1 and result.history[1].basis_size > 0
    if name in ("mean", "std", "worst", "in every scenario"):
        assert result.objective == approx(dense.least(*reference)[0], rel=1e-7)


@pytest.mark.parametrize(
    "name, method, model", [("cvar", None, "eqp"), ("a limit on cvar", "auglag", "rom"), ("variance", "pqn", "eqp")]
)
def test_against_dense_algebra(name, method, model):
    case = plate(40)
    objective, constraints, reference = goals(case, dense := DensePlate(case), np.ones(40))[name]
    result = fdrom.minimize(case.problem(objective, constraints), method, model)
    assert result.converged and result.objective == approx(dense.least(*reference)[0], rel=1e-7)


def test_a_field_as_the_control():
    def make():
        case = plate(100, cells=10, is_field=True, is_nonlinear=True)
        return case.problem(fdrom.mean(case.miss) + case.cost)

    against_the_full_model(make, passes=2)


def test_a_scenario_unlike_all_the_rest_is_found():
    """In it alone, one corner hardly conducts. It is the worst, but would not seem so in the others' basis."""

    def make():
        case = plate(120, cells=10, is_nonlinear=True)
        case.values[case.k][77] *= np.where((case.X < 0.5) & (case.Y < 0.5), 0.02, 1)
        return case.problem(fdrom.worst(case.miss) + case.cost)

    against_the_full_model(make, passes=1.5)


def test_a_flow_whose_inflow_is_controlled_and_varies():
    def make():
        mesh = UnitSquareMesh(5, 5)
        W, y = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[1]
        w, (v, q), nu, gust, jets = Function(W), TestFunctions(W), Constant(1), Constant(0), Constant([0.5, 0])
        u, p = split(w)
        F = (nu * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
        inflow = 4 * y * (1 - y) * as_vector([jets[0] + gust * y, jets[1]])
        bcs = [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (3, 4))]
        draws = np.random.default_rng(0).normal(size=(2, 80))
        cases = fdrom.Scenarios({nu: 0.05 * np.exp(0.3 * draws[0]), gust: 0.2 * draws[1]})
        objective = fdrom.mean(((u[0] - y) ** 2 + p**2) * dx)
        return fdrom.Problem(F, w, bcs=bcs, scenarios=cases, controls=fdrom.Control(jets), objective=objective)

    against_the_full_model(make, passes=1.6)


def test_two_equations_and_a_shape_in_odd_units():
    def make():
        mesh = UnitSquareMesh(6, 6)
        V, (x, y), load, rate = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(1), Constant(1)
        moves = [Function(mesh.coordinates.function_space()).interpolate(as_vector([0, y * own])) for own in (x, 1 - x)]
        T, c, v = Function(V).assign(293), Function(V), TestFunction(V)
        heat = fdrom.Equation((inner(grad(T), grad(v)) - 10 * (load + x) * v) * dx, T, bcs=DirichletBC(V, 293, (3, 4)))
        F = (inner(grad(c), grad(v)) + (rate * exp(T - 293) * c - 1e-6) * v) * dx
        draws = np.random.default_rng(0).uniform(0.5, 1.5, size=(2, 80))
        return fdrom.Problem(
            [heat, fdrom.Equation(F, c)],
            scenarios=fdrom.Scenarios({load: draws[0], rate: draws[1]}),
            controls=fdrom.ShapeControl(mesh, moves),
            objective=fdrom.mean((1e6 * c - 0.3) ** 2 * ds((1, 2))) + 0.1 * (y - 1) ** 2 * ds(4),
        )

    against_the_full_model(make, passes=1.5)


def test_shots_that_share_no_basis_cost_no_further_full_solve():
    def make():
        mesh = UnitIntervalMesh(200)
        V, (x,), place, speed = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0), Constant(1.0)
        u, v, pulse = Function(V), TestFunction(V), exp(-1e5 * (x - place) ** 2)
        F = (1e-5 * speed * u.dx(0) * v.dx(0) + (u - pulse) * v) * dx(degree=2)
        shots = fdrom.Scenarios({place: np.linspace(0.02, 0.98, 60)})
        objective = fdrom.mean((u - 0.4 * pulse) ** 2 * dx(degree=2))
        return fdrom.Problem(F, u, scenarios=shots, controls=fdrom.Control(speed, lower=0.1), objective=objective)

    result, expected = against_the_full_model(make, passes=20)
    assert result.counts.full_solves == expected.counts.full_solves and result.counts.reduced_solves < 60


def test_a_run_that_ends_early_says_whose_values_it_has():
    case = plate(60)
    result = fdrom.minimize(case.problem(fdrom.mean(case.miss) + case.cost), max_iterations=1)
    assert result.counts.full_solves < 30 and "are the reduced model's" in result.message
    assert result.objective == approx(DensePlate(case).miss(result.controls).mean() + assemble(case.cost), rel=0.05)


def test_a_budget_of_no_memory_changes_nothing():
    results = []
    for budget in (0, 2000):
        case = plate(40)
        results.append(fdrom.minimize(case.problem(fdrom.mean(case.miss) + case.cost), memory_budget=budget))
    assert results[0].converged and results[0].controls == approx(results[1].controls, rel=1e-12)


def test_a_few_beams_that_bend_too_far_for_the_first_basis_do_not_end_it():
    """Functions that only wait for the solutions are no guesses, either."""
    mesh = RectangleMesh(12, 3, 4, 1)
    V, x = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0] / 4
    u, load, ends = Function(V), Constant([0.0, 0.0]), Constant([1.0, 1.0])
    stiffness, F = ends[0] * (1 - x) + ends[1] * x, Identity(2) + grad(u)
    energy = stiffness * (inner(F, F) / 2 - ln(det(F)) + ln(det(F)) ** 2) * dx(degree=4) - dot(load, u) * ds(2)
    loads = np.random.default_rng(4).normal(size=(200, 2)) * [0.02, 0.004] + [0, -0.006]
    problem = fdrom.Problem(
        derivative(energy, u),
        u,
        bcs=DirichletBC(V, 0, 1),
        scenarios=fdrom.Scenarios({load: loads}, states={u: [Function(V) for _ in loads]}),
        controls=fdrom.Control(ends, lower=0.1),
        objective=fdrom.mean(u**2 * ds(2)),
        constraints=fdrom.Constraint(stiffness * dx, upper=4),
    )
    result = fdrom.minimize(problem)
    assert result.converged and result.counts.full_solves < 1.5 * 200
