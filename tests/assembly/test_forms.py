"""Measures, spaces and averages mean what they mean in `assemble`."""

import pytest
from firedrake import *

import fdrom
from reference import plain
from small import assert_optimum, assert_shape_optimum, square

MEASURES = {
    "max_quadrature_degree": lambda: dx(metadata={"max_quadrature_degree": 1}),
    "a cap above the estimate": lambda: dx(metadata={"max_quadrature_degree": 40}),
    "quadrature_degree": lambda: dx(metadata={"quadrature_degree": 1}),
    "a lumping scheme": lambda: dx(scheme="KMV", degree=1),
    "mode": lambda: dx(metadata={"mode": "vanilla"}),
    "two rules": lambda: dx(degree=1) + dx(degree=3),
    "a boundary and a part of it": lambda: ds(metadata={"max_quadrature_degree": 1}) + ds(2),
}


@pytest.mark.parametrize("name", MEASURES)
def test_a_measures_metadata_hold_for_values_and_derivatives(name):
    mesh, V, u, v, x, y = square()
    k, measure, bc = Constant(1), MEASURES[name](), DirichletBC(V, 0, 1)
    F = inner(grad(u), grad(v)) * dx + (u**3 - k * exp(3 * x * y) / 4) * v * measure
    objective = (u - 0.7) ** 4 * measure
    problem = fdrom.Problem(F, u, bcs=bc, objective=objective, controls=fdrom.Control(k))
    assert fdrom.solve(problem)[0] == pytest.approx(plain(F, u, bc, objective), rel=1e-9)
    assert_optimum(problem, k, lambda: plain(F, u, bc, objective))


def test_a_global_quadrature_degree_holds(monkeypatch):
    monkeypatch.setitem(parameters["form_compiler"], "quadrature_degree", 1)
    mesh, V, u, v, x, y = square()
    k, bc, one = Constant(1), DirichletBC(V, 0, 1), dx(degree=1)
    integrand, miss = inner(grad(u), grad(v)) - k * exp(2.5 * x * y) * v, (u - 1.1) ** 4
    problem = fdrom.Problem(integrand * dx, u, bcs=bc, objective=miss * dx, controls=fdrom.Control(k))
    assert_optimum(problem, k, lambda: plain(integrand * one, u, bc, miss * one))


def points(mesh):
    return FunctionSpace(mesh, FiniteElement("Quadrature", triangle, 2, quad_scheme="default"))


def test_a_coefficient_in_a_quadrature_space_sets_the_rule():
    mesh, V, u, v, x, y = square()
    k, load = Constant(1), Function(points(mesh)).interpolate(exp(3 * x * y))
    F, bc, objective = inner(grad(u), grad(v)) * dx - k * load * v * dx, DirichletBC(V, 0, 1), (u - 1) ** 2 * dx
    problem = fdrom.Problem(F, u, bcs=bc, objective=objective, controls=fdrom.Control(k))
    assert_optimum(problem, k, lambda: plain(F, u, bc, objective))


def test_a_state_in_a_quadrature_space():
    mesh, *_, x, y = square()
    u, k, dq = Function(points(mesh)), Constant(1), dx(degree=2)
    F, objective = (u + u**3 - k * x) * TestFunction(u.function_space()) * dq, (u - 0.5) ** 2 * dq
    problem = fdrom.Problem(F, u, objective=objective, controls=fdrom.Control(k))
    assert_optimum(problem, k, lambda: plain(F, u, [], objective))


@pytest.mark.parametrize("limit", [200, 0], ids=["few controls", "many controls"])
def test_a_control_in_a_quadrature_space(limit):
    mesh, V, u, v, x, y = square(2)
    source, dq = Function(points(mesh)), dx(degree=2)
    F, objective = (inner(grad(u), grad(v)) + (u - source) * v) * dq, ((u - 2) ** 2 + source**2) * dq
    result = fdrom.minimize(fdrom.Problem(F, u, objective=objective, controls=fdrom.Control(source)), dense_limit=limit)
    assert result.converged and result.controls == pytest.approx(1.0, rel=1e-4)


def test_a_hybridized_method_with_a_trace_space():
    mesh = UnitSquareMesh(3, 3)
    broken = FunctionSpace(mesh, BrokenElement(FiniteElement("RT", triangle, 1)))
    W = broken * FunctionSpace(mesh, "DG", 0) * FunctionSpace(mesh, "HDiv Trace", 0)
    w, k, n, (t, v, m) = Function(W), Constant(1), FacetNormal(mesh), TestFunctions(W)
    s, u, trace = split(w)
    F = (inner(s, t) - u * div(t) + (div(s) - 10 * k) * v) * dx + (trace("+") * jump(t, n) + m("+") * jump(s, n)) * dS
    bc, objective = DirichletBC(W.sub(2), 0, "on_boundary"), (u - 1) ** 2 * dx
    problem = fdrom.Problem(F, w, bcs=bc, objective=objective, controls=fdrom.Control(k))
    assert fdrom.check(problem).passed
    assert_optimum(problem, k, lambda: plain(F, w, bc, objective))


def test_cell_avg_with_a_shape_control():
    mesh, V, u, v, x, y = square()
    F, objective = (inner(grad(u), grad(v)) - 3 * cell_avg(x**2) * v) * dx, (cell_avg(u) - 1) ** 2 * dx
    assert_shape_optimum(mesh, as_vector([x**2, 0]), F, u, lambda: DirichletBC(V, 0, 1), objective)


def test_facet_avg_with_a_shape_control():
    mesh, V, u, v, x, y = square()
    F, objective = inner(grad(u), grad(v)) * dx - facet_avg(x**2) * v * ds(4), (u - 0.6) ** 2 * dx
    assert_shape_optimum(mesh, as_vector([x**2, 0]), F, u, lambda: DirichletBC(V, 0, 1), objective)
