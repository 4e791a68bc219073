"""Shapes in map coordinates, and markers on inner facets."""

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom

DATA = {
    "position": lambda mesh, north: sin(5 * (SpatialCoordinate(mesh)[1] - north)),
    "cell sizes": lambda mesh, north: sin(40 * abs(JacobianDeterminant(mesh))),
}


@pytest.mark.parametrize("kind", DATA)
def test_boundary_data_have_the_same_shape_derivative_on_a_map(kind):
    mesh, north = UnitSquareMesh(3, 3), Constant(0.0)
    V, start = FunctionSpace(mesh, "CG", 1), mesh.coordinates.dat.data_ro.copy()
    u, v = Function(V), TestFunction(V)
    residual, objective = inner(grad(u), grad(v)) * dx, (u - 0.1) ** 2 * CellDiameter(mesh) * dx
    condition = DirichletBC(V, DATA[kind](mesh, north), 4)
    motion = Function(mesh.coordinates.function_space(), val=start * [0, 1])

    def plain(amplitude):
        mesh.coordinates.dat.data[:] = start + amplitude * motion.dat.data_ro
        solve(residual == 0, u, condition)
        return assemble(objective)

    exact = (plain(1e-5) - plain(-1e-5)) / 2e-5
    for offset in (0, 5e6):
        north.assign(offset)
        mesh.coordinates.dat.data[:] = start + [offset / 10, offset]
        shape = fdrom.ShapeControl(mesh, [motion])
        problem = fdrom.Problem(residual, u, bcs=condition, objective=objective, controls=shape)
        assert float(problem.reduced_functional().derivative()) == approx(exact, rel=2e-5)


def test_the_checks_pass_for_an_extruded_shape_on_a_map():
    mesh = ExtrudedMesh(UnitIntervalMesh(2), 2)
    mesh.coordinates.dat.data[:, 1] += 1e6
    V, height = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[1] - 1e6
    u, v, shape = Function(V), TestFunction(V), fdrom.ShapeControl(mesh, [as_vector([0, height])])
    report = fdrom.check(fdrom.Problem((u - 1) * v * dx, u, objective=u * height * dx, controls=shape))
    assert report.passed, str(report)


def halves():
    """Marker 5 is the line x = 1/2. The cells 11 are left of it, and 12 right."""
    plain = UnitSquareMesh(4, 4)
    (x, _), facets, cells = (
        SpatialCoordinate(plain),
        FunctionSpace(plain, "HDiv Trace", 0),
        FunctionSpace(plain, "DG", 0),
    )
    line = abs(x - 0.5) < 1e-9
    marks = [(facets, line), (cells, x < 0.5), (cells, x > 0.5)]
    functions = [Function(space).interpolate(conditional(test, 1, 0)) for space, test in marks]
    return RelabeledMesh(plain, functions, [5, 11, 12])


def test_a_free_shape_moves_the_line_between_two_materials():
    """With the line at x = a, the right side has u = a + (1 − a) / 4."""
    mesh = halves()
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    residual = inner(grad(u), grad(v)) * dx(11) + 4 * inner(grad(u), grad(v)) * dx(12) - v * ds(2)
    shape = fdrom.FreeShape(mesh, 5)
    problem = fdrom.Problem(residual, u, bcs=DirichletBC(V, 0, 1), objective=(u - 0.7) ** 2 * ds(2), controls=shape)
    assert fdrom.minimize(problem).converged
    assert [assemble(1 * dx(cells, domain=mesh)) for cells in (11, 12)] == approx([0.6, 0.4], abs=2e-3)


def test_an_inner_line_takes_given_motions_and_no_modes():
    mesh = halves()
    (moved,) = fdrom.extend_by_elasticity(mesh, 5, [as_vector([1.0, 0.0])], fixed=(1, 2))
    x = mesh.coordinates.dat.data_ro[:, 0]
    assert moved.dat.data_ro[x == 0.5, 0] == approx(1) and not moved.dat.data_ro[x % 1 == 0].any()
    with pytest.raises(fdrom.InputError, match="marker 5 is on inner facets"):
        fdrom.boundary_modes(mesh, (4, 5), 1)


@pytest.mark.parametrize("moving", ["on_boundary", (1, 2, 3, 4)])
def test_an_inner_line_keeps_its_shape_while_the_boundary_moves(moving):
    mesh = halves()
    on_line = mesh.coordinates.dat.data_ro[:, 0] == 0.5
    assert np.array_equal(fdrom.FreeShape(mesh, moving).is_held, np.outer(on_line, [True, False]))
    assert not any(mode.dat.data_ro[on_line].any() for mode in fdrom.boundary_modes(mesh, moving, 2))
