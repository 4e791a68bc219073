"""Each field is solved on its own scale, whatever the units of its equation or of the other fields."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import fdrom
from reference import plain
from small import assert_optimum, square

SOLVERS = {
    "lu": {},
    "ilu": {"ksp_type": "gmres", "pc_type": "ilu"},
    "flexible": {"ksp_type": "fgmres", "pc_type": "sor"},
}
decades = st.integers(-8, 8)


@cache
def reacting(kind, coupling):
    """Heat and a reaction, with a factor on each equation and a unit for each field."""
    mesh, V, *_ = square()
    W = V * V if kind == "mixed" else VectorFunctionSpace(mesh, "CG", 1)
    w, k, factors, units = Function(W), Constant(1.0), Constant([1.0, 1.0]), Constant([1.0, 1.0])
    (a, b), (p, q) = (w[i] / units[i] for i in range(2)), TestFunction(W)
    heat = inner(grad(a), grad(p)) - (k + Constant(coupling) * b**2) * p
    reaction = inner(grad(b), grad(q)) + (20 * b**3 - 4 * k + (coupling == 1) * a * b) * q
    F, bcs = (factors[0] * heat + factors[1] * reaction) * dx, [DirichletBC(W.sub(i), 0, 1) for i in range(2)]
    problem = fdrom.Problem(F, w, bcs=bcs, objective=(a + b - 1) ** 2 * dx, controls=fdrom.Control(k))
    with problem.restoring():
        best = assert_optimum(problem, k, lambda: plain(F, w, bcs, problem.objective))
    return problem, factors, units, best


@settings(max_examples=60)
@given(
    st.sampled_from([("mixed", 0), ("mixed", 1e-9), ("mixed", 1), ("vector", 1)]),
    st.tuples(decades, decades),
    st.tuples(decades, decades),
    st.sampled_from(sorted(SOLVERS)),
)
@example(("mixed", 0), (8, -6), (0, 0), "lu")
@example(("mixed", 1e-9), (0, -2), (3, -8), "flexible")
@example(("mixed", 1), (-8, 8), (0, 0), "flexible")
@example(("mixed", 1), (-8, 8), (0, 0), "lu")
@example(("mixed", 1), (0, 0), (8, -8), "lu")
def test_units_change_no_answer(kind, factor_decades, unit_decades, solver):
    # PETSc's ILU takes any pivot below 2e-14 for zero.
    assume(solver != "ilu" or min(np.subtract(factor_decades, unit_decades)) > -13)
    problem, factors, units, best = reacting(*kind)
    factors.assign(10.0 ** np.array(factor_decades))
    units.assign(10.0 ** np.array(unit_decades))
    problem.solver_parameters = SOLVERS[solver]
    with problem.restoring():
        result = fdrom.minimize(problem)
    assert result.converged, result.message
    assert [result.initial_objective, result.objective] == pytest.approx([best.initial_objective, best.objective], 1e-8)
    assert result.controls == pytest.approx(best.controls, rel=1e-5)


@cache
def cavity():
    mesh = UnitSquareMesh(4, 4)
    W, (x, y) = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    w, lid, factors = Function(W), Constant(1.0), Constant([1.0, 1.0])
    (u, p), (v, q) = split(w), TestFunctions(W)
    momentum = inner(grad(u), grad(v)) + 30 * inner(grad(u) * u, v) - p * div(v)
    bcs = [DirichletBC(W.sub(0), as_vector([4 * lid * x * (1 - x), 0]), 4), DirichletBC(W.sub(0), 0, (1, 2, 3))]
    F, objective = (factors[0] * momentum - factors[1] * q * div(u)) * dx, (u[0] - y + 0.5) ** 2 * dx
    problem = fdrom.Problem(F, w, bcs=bcs, objective=objective, controls=fdrom.Control(lid))
    with problem.restoring():
        return problem, factors, fdrom.minimize(problem)


@settings(max_examples=10)
@given(st.tuples(decades, decades))
def test_units_change_no_flow_with_a_free_pressure_level(factor_decades):
    problem, factors, best = cavity()
    factors.assign(10.0 ** np.array(factor_decades))
    with problem.restoring():
        result = fdrom.minimize(problem)
    assert result.converged and result.controls == pytest.approx(best.controls, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("penalty", [1e12, 1e20, 1e30])
def test_a_large_penalty_gives_what_a_dirichlet_condition_gives(penalty, solver):
    mesh, V, u, v, x, y = square()
    k, objective = Constant(1), (u - 1) ** 2 * dx
    F = (inner(grad(u), grad(v)) + (5 * u**3 - k) * v) * dx
    penalized = F + Constant(penalty) * (u - k / 2) * v * ds(1)
    problem = fdrom.Problem(
        penalized, u, objective=objective, controls=fdrom.Control(k), solver_parameters=SOLVERS[solver]
    )
    assert_optimum(problem, k, lambda: plain(F, u, DirichletBC(V, k / 2, 1), objective))


@pytest.mark.parametrize("viscosity", [1.0, 1e-6])
def test_a_field_that_is_zero_does_not_hold_newton_up(viscosity):
    """Water at rest: the velocity is round-off, and the pressure is k(1 − y)."""
    mesh = UnitSquareMesh(4, 4)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, k, (v, q) = Function(W), Constant(1.0), TestFunctions(W)
    u, p = split(w)
    F = (
        Constant(viscosity) * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u) + k * v[1]
    ) * dx
    bc, objective = DirichletBC(W.sub(0), 0, (1, 2, 3)), (p - 1) ** 2 * dx
    result = fdrom.minimize(fdrom.Problem(F, w, bcs=bc, objective=objective, controls=fdrom.Control(k)))
    assert (result.status, float(k)) == ("converged", pytest.approx(1.5))


@pytest.mark.parametrize(
    "solver", [*SOLVERS.values(), {"ksp_type": "gmres", "pc_type": "gamg"}], ids=[*SOLVERS, "gamg"]
)
@pytest.mark.parametrize("guess", [0.0, 1.0])
def test_a_field_whose_solution_is_exactly_zero(guess, solver):
    """b has no source at k = 0, but pivoting and aggregation carry round-off into it from a's equation."""
    mesh, V, *_ = square(8)
    W, k = V * V, Constant(0.0)
    w, (p, q) = Function(W).assign(guess), TestFunctions(W)
    a, b = split(w)
    F = (inner(grad(a), grad(p)) + (a**3 - 3 + 1e4 * b) * p + inner(grad(b), grad(q)) + (a * b - 1e-4 * k) * q) * dx
    bcs, objective = [DirichletBC(part, 0, 1) for part in W], (a - 0.5) ** 2 * dx
    problem = fdrom.Problem(F, w, bcs=bcs, objective=objective, controls=fdrom.Control(k), solver_parameters=solver)
    assert_optimum(problem, k, lambda: plain(F, w, bcs, objective))


@pytest.mark.parametrize("is_coupled", [False, True])
def test_a_small_singular_equation_is_not_overlooked(is_coupled):
    mesh, V, *_ = square()
    W = V * VectorFunctionSpace(mesh, "CG", 1)
    w, k, (p, q) = Function(W), Constant(1.0), TestFunctions(W)
    a, b = split(w)
    F = (inner(grad(a), grad(p)) - k * p + 1e-9 * (inner(grad(b), grad(q)) - (a if is_coupled else 1) * q[0])) * dx
    problem = fdrom.Problem(F, w, bcs=DirichletBC(W.sub(0), 0, 1), objective=a * dx, controls=fdrom.Control(k))
    with pytest.raises(fdrom.SolveError):
        fdrom.solve(problem)


def test_a_cantilever_with_its_filter_in_the_state():
    mesh = RectangleMesh(12, 6, 2, 1)
    W = VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 1)
    w, (v, q), design = Function(W), TestFunctions(W), Function(FunctionSpace(mesh, "DG", 0)).assign(0.4)
    u, rho = split(w)
    w.sub(1).assign(0.4)
    elasticity = (1e-3 + rho**3) * (inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v)) * dx + v[1] * ds(2)
    smoothing = (0.05**2 * inner(grad(rho), grad(q)) + (rho - design) * q) * dx
    F, bc, compliance = elasticity + smoothing, DirichletBC(W.sub(0), 0, 1), -u[1] * ds(2)
    start = plain(F, w, bc, compliance, solver_parameters={})
    control, volume = fdrom.Control(design, lower=0, upper=1), fdrom.Constraint(rho * dx, upper=0.8)
    problem = fdrom.Problem(F, w, bcs=bc, objective=compliance, controls=control, constraints=volume)
    result = fdrom.minimize(problem, max_iterations=30)
    assert result.objective == pytest.approx(plain(F, w, bc, compliance, solver_parameters={}), rel=1e-5)
    assert result.objective < start / 2 and assemble(design * dx) < 0.82
