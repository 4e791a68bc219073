"""The optimum, and the work to find it, do not depend on units."""

from functools import cache

import pytest
from firedrake import *

import fdrom


def optimize(method, **changed):
    unit = {
        name: Constant(changed.get(name, 1.0)) for name in ("objective", "constraint", "residual", "control", "state")
    }
    factor = {name: float(constant) for name, constant in unit.items()}
    mesh = UnitSquareMesh(8, 8)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    state, v, k, q = Function(V), TestFunction(V), Constant(factor["control"]), Constant(1.0)
    u = state / unit["state"]
    problem = fdrom.Problem(
        unit["residual"] * (k / unit["control"] * (1 + 20 * u**2) * inner(grad(u), grad(v)) - (1 + q * x) * v) * dx,
        state,
        bcs=[DirichletBC(V, 0, "on_boundary")],
        objective=unit["objective"] * ((u - 0.3 * x * y) ** 2 + 1e-4 * q**2) * dx,
        controls=[fdrom.Control(k, lower=0.1 * factor["control"], upper=10 * factor["control"]), fdrom.Control(q)],
        constraints=[fdrom.Constraint(unit["constraint"] * u * dx, upper=0.04 * factor["constraint"])],
    )
    result = fdrom.minimize(problem, method)
    assert result.converged, result.message
    multiplier = result.multipliers[0] * factor["constraint"] / factor["objective"]
    return [
        result.objective / factor["objective"],
        float(k) / factor["control"],
        float(q),
        multiplier,
    ], result.counts.full_solves


plain = cache(optimize)


@pytest.mark.parametrize("method", ["sqp", "auglag"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("name", ["objective", "constraint", "residual", "control", "state"])
def test_a_change_of_units_changes_nothing(name, factor, method):
    (expected, solves), (found, scaled_solves) = plain(method), optimize(method, **{name: factor})
    assert found == pytest.approx(expected, rel=1e-4)
    assert abs(scaled_solves - solves) <= 1


@pytest.mark.parametrize("start", [0.0, 1e-15, 1e-8])
def test_a_start_near_zero_hides_no_control(start):
    mesh = UnitIntervalMesh(4)
    u, mu = Function(FunctionSpace(mesh, "DG", 0)).assign(1), Constant([1.0, start, start])
    residual = (u - mu[0] - mu[1]) * TestFunction(u.function_space()) * dx
    objective = ((u - 3) ** 2 + (mu[0] - 2) ** 2 + (mu[2] - 5) ** 2) * dx
    result = fdrom.minimize(fdrom.Problem(residual, u, objective=objective, controls=fdrom.Control(mu)))
    assert result.converged
    assert result.controls == pytest.approx([2, 1, 5], abs=1e-4)


def test_a_constraint_that_is_zero_to_round_off_hides_no_control():
    u, mu = Function(FunctionSpace(UnitIntervalMesh(4), "DG", 0)), Constant([1.0, 0.0, 0.0])
    residual = (u - mu[0] - mu[1]) * TestFunction(u.function_space()) * dx
    constraint = fdrom.Constraint((mu[1] - mu[2] + Constant(1e-18) * u) * dx, equals=0)
    objective = ((u - 3) ** 2 + (mu[0] - 2) ** 2) * dx
    result = fdrom.minimize(
        fdrom.Problem(residual, u, objective=objective, controls=fdrom.Control(mu), constraints=constraint)
    )
    assert result.converged
    assert result.controls == pytest.approx([2, 1, 1], abs=1e-4)


@pytest.mark.parametrize("method", ["sqp", "auglag"])
@pytest.mark.parametrize("felt", [0, 1e-9, 1e-7, 1e-5, 1e-3])
def test_a_control_that_the_state_barely_feels_hides_no_other(felt, method):
    u, mu = Function(FunctionSpace(UnitIntervalMesh(4), "DG", 0)), Constant([1.0, 1.0])
    residual = (u - mu[0] - Constant(felt) * mu[1]) * TestFunction(u.function_space()) * dx
    objective, limit = ((u - 3) ** 4 + (u - 3) ** 2 + (mu[1] - 5) ** 2) * dx, mu[1] ** 2 * dx(u.function_space().mesh())
    for constraints, best in [((), 5), (fdrom.Constraint(limit, upper=16), 4)]:
        mu.assign([1.0, 1.0])
        result = fdrom.minimize(
            fdrom.Problem(residual, u, objective=objective, controls=fdrom.Control(mu), constraints=constraints), method
        )
        assert result.converged
        assert result.controls == pytest.approx([3 - felt * best, best], abs=1e-4)
