"""What depends on a control is read from the expression, even where the derivative is zero at the start."""

import re

import pytest
from firedrake import *

import fdrom
from reference import plain
from small import assert_optimum, assert_shape_optimum, square


@pytest.mark.parametrize(
    "data",
    [
        lambda mesh, y: y**2,
        lambda mesh, y: -(y**3),
        lambda mesh, y: 1 - cos(2 * y),
        lambda mesh, y: mesh.coordinates[1] ** 2,
        lambda mesh, y: conditional(y < -0.1, (y + 0.1) ** 2, 0),
    ],
    ids=["square", "cube", "cosine", "coordinates as a function", "switched on later"],
)
def test_boundary_data_that_are_flat_at_the_start_follow_the_boundary(data):
    mesh, V, u, v, x, y = square()
    F, objective = (inner(grad(u), grad(v)) - v) * dx, (u - 0.3) ** 2 * dx

    def conditions():
        return [DirichletBC(V, data(mesh, y), 3), DirichletBC(V, 0, 4)]

    assert_shape_optimum(mesh, as_vector([0, y - 1]), F, u, conditions, objective)


def test_a_start_that_a_slight_slope_holds_on_its_bound_is_left():
    mesh, V, u, v, x, y = square()
    F, objective = (inner(grad(u), grad(v)) - v) * dx, (u - 0.4) ** 2 * dx
    assert_shape_optimum(
        mesh, as_vector([0, y - 1]), F, u, lambda: [DirichletBC(V, y**2, 3), DirichletBC(V, 0, 4)], objective
    )


def test_a_flux_condition_follows_the_size_of_its_facets():
    mesh = UnitSquareMesh(3, 3)
    W, (x, _) = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)
    w, (t, r) = Function(W), TestFunctions(W)
    s, p = split(w)
    F, objective = (inner(s, t) - p * div(t) - div(s) * r) * dx, fdrom.Functional(lambda a: (a - 0.3) ** 2, p * dx)
    bc = DirichletBC(W.sub(0), Constant([0, 1]), 3)
    shape = fdrom.ShapeControl(mesh, [as_vector([x, 0])], lower=-0.5)
    result = fdrom.minimize(fdrom.Problem(F, w, bcs=bc, objective=objective, controls=shape))
    assert result.converged and result.controls[0] > 0.1
    assert plain(F, w, DirichletBC(W.sub(0), Constant([0, 1]), 3), p * dx) == pytest.approx(0.3, rel=1e-5)


def test_a_control_in_boundary_data_that_are_flat_at_the_start():
    mesh, V, u, v, x, y = square()
    k = Constant(1.0)
    F, bc, objective = (inner(grad(u), grad(v)) - k * v) * dx, DirichletBC(V, (k - 1) ** 3, 1), (u - 1) ** 2 * dx
    problem = fdrom.Problem(F, u, bcs=bc, objective=objective, controls=fdrom.Control(k))
    assert_optimum(problem, k, lambda: plain(F, u, bc, objective))


@pytest.mark.parametrize(
    ("load", "reason"),
    [
        (lambda V, k, x: Function(V).interpolate(k * x), "does not depend on control 'heater'.*interpolate"),
        (lambda V, k, x: Constant(float(k)), "does not depend on control 'heater'.*float"),
        (lambda V, k, x: conditional(x < k / 2, 1, 0), "'heater' only in the test of a conditional"),
    ],
)
def test_a_control_that_cannot_move_the_state_gets_one_warning(load, reason, caplog):
    mesh, V, u, v, x, y = square()
    k = Constant(1.0)
    F, objective = (inner(grad(u), grad(v)) - load(V, k, x) * v) * dx, ((u - 1) ** 2 + 1e-4 * k**2) * dx
    problem = fdrom.Problem(
        F, u, bcs=DirichletBC(V, 0, 1), objective=objective, controls=fdrom.Control(k, name="heater")
    )
    fdrom.minimize(problem)
    (warning,) = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert re.search(reason, warning)
