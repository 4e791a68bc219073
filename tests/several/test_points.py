"""Point data: values against Firedrake's, derivatives against differences, and what is refused."""

import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import fdrom
from fdrom import Constraint, Control, InputError, Problem
from reference import keeping, least, plain
from scripts import readings, sensors, unknown, values_at
from small import square

MESHES = {
    "interval": lambda: UnitIntervalMesh(5),
    "quadrilaterals": lambda: UnitSquareMesh(3, 3, quadrilateral=True),
    "tetrahedra": lambda: UnitCubeMesh(2, 2, 2),
    "extruded": lambda: ExtrudedMesh(UnitSquareMesh(2, 2), 3),
    "periodic": lambda: PeriodicUnitSquareMesh(3, 3),
}


def at(expression, points):
    return interpolate(expression, values_at(points, expression))


def reaction(u, v, source):
    return (0.1 * inner(grad(u), grad(v)) + (u + u**3 - source) * v) * dx(degree=4)


@pytest.mark.parametrize("name", MESHES)
def test_values_and_derivatives_on_each_kind_of_mesh(name):
    mesh = MESHES[name]()
    (u, v), x, k, points = (
        unknown(FunctionSpace(mesh, "CG", 2)),
        SpatialCoordinate(mesh),
        Constant(1.0),
        sensors(mesh, 7),
    )
    slope, residual = at(grad(u), points), reaction(u, v, exp(k * x[0] * x[len(x) - 1]))
    objective = (k * at(u, points) - readings(points, lambda *x: x[0])) ** 2 * dx(points) + inner(slope, slope) * dx(
        points
    )
    expected, problem = (
        plain(residual, u, [], objective),
        Problem(residual, u, objective=objective, controls=Control(k)),
    )
    assert fdrom.solve(problem)[0] == approx(expected, rel=1e-9)
    report = fdrom.check(problem, pyadjoint=False)
    assert report.passed, str(report)


def test_a_piola_mapped_part_of_a_mixed_state():
    mesh = UnitSquareMesh(3, 3)
    W, k, points = FunctionSpace(mesh, "RT", 2) * FunctionSpace(mesh, "DG", 1), Constant(1.0), sensors(mesh, 6)
    w, (t, r) = Function(W), TestFunctions(W)
    flux, p = split(w)
    residual = (k * inner(flux, t) - p * div(t) - (div(flux) + p - 1) * r) * dx
    objective = (at(flux, points)[0] - at(p, points)) ** 2 * dx(points)
    problem = Problem(residual, w, objective=objective, controls=Control(k))
    assert fdrom.solve(problem)[0] == approx(plain(residual, w, [], objective), rel=1e-9)
    assert fdrom.check(problem, pyadjoint=False).passed


MESH, V, U, TEST, X, Y = square()
COORDINATE = st.floats(0, 1, allow_subnormal=False) | st.sampled_from([0.0, 0.25, 0.5, 1.0])


@settings(max_examples=10)
@given(st.lists(st.tuples(COORDINATE, COORDINATE), min_size=1, max_size=8))
def test_a_linear_state_is_read_exactly_anywhere(places):
    """On edges and corners too, and where points coincide."""
    points, k = VertexOnlyMesh(MESH, places), Constant(2.0)
    problem = Problem((U - k * X - Y) * TEST * dx, U, objective=at(U, points) ** 2 * dx(points), controls=Control(k))
    assert fdrom.solve(problem)[0] == approx(sum((2 * x + y) ** 2 for x, y in places), abs=1e-10)


def test_points_move_with_the_mesh_and_the_derivative_follows():
    mesh, V, u, v, x, y = square()
    points, start = sensors(mesh, 6), mesh.coordinates.copy(deepcopy=True)
    motion = Function(start.function_space()).interpolate(as_vector([x * (1 + y) / 2, 0]))
    residual, bcs = (inner(grad(u), grad(v)) - v) * dx, [DirichletBC(V, 0, 1)]
    objective = ((at(u, points) - 0.6) ** 2 + 0.1 * at(u.dx(0) - 0.3 * x, points) ** 2) * dx(points)
    problem = Problem(residual, u, bcs=bcs, objective=objective, controls=fdrom.ShapeControl(mesh, [motion]))

    def moved(amplitude):
        with keeping(mesh.coordinates):
            mesh.coordinates.assign(start + float(amplitude) * motion)
            return plain(residual, u, bcs, objective)

    best = least(moved, 0, 1)
    assert 0.05 < best < 0.95 and "move with the mesh" in problem.warnings[0]
    assert fdrom.check(problem).passed
    assert fdrom.minimize(problem).controls == approx([best], abs=1e-4)


def test_data_in_the_order_of_the_file_and_weights():
    places, values = np.array([[0.9, 0.1], [0.2, 0.3], [0.6, 0.8]]), np.array([1.0, 5.0, 2.0])
    points, k = VertexOnlyMesh(MESH, places), Constant(1.0)
    listed = Function(FunctionSpace(points.input_ordering, "DG", 0))
    listed.dat.data_wo[:] = values
    data = Function(FunctionSpace(points, "DG", 0)).interpolate(listed)
    misfit = conditional(data > 4, 0, 1) * (at(U, points) - data) ** 2 * dx(points)
    assert fdrom.minimize(Problem((U - k * X) * TEST * dx, U, objective=misfit, controls=Control(k))).converged
    assert float(k) == approx((0.9 * 1 + 0.6 * 2) / (0.9**2 + 0.6**2))


def build(objective=U * dx, constraints=()):
    k = Constant(1.0)
    return Problem((U - k) * TEST * dx, U, objective=objective, controls=Control(k), constraints=constraints)


@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_missing_values_are_named_whenever_they_appear(missing):
    points = VertexOnlyMesh(MESH, [[0.25, 0.5], [0.75, 0.125]])
    data = readings(points, lambda x, y: x)
    form = (at(U, points) - data) ** 2 * dx(points)
    problem = build(form)
    data.dat.data[data.dat.data_ro > 0.5] = missing
    for action in (
        lambda: build(form),
        lambda: build(constraints=Constraint(form, upper=1)),
        lambda: fdrom.minimize(problem),
    ):
        with pytest.raises(InputError, match=r"'readings' have missing values .* 1 of their points: \(0.75, 0.125\)"):
            action()


def in_input_order(points):
    return interpolate(at(U, points), FunctionSpace(points.input_ordering, "DG", 0)) * dx(points.input_ordering)


REFUSED = {
    "build the VertexOnlyMesh on the state's mesh": lambda _: (
        readings(other := sensors(square()[0], 2), lambda x, y: x) * dx(other)
    ),
    "from input_ordering onto the VertexOnlyMesh": in_input_order,
    r"reads the mesh, or a function on it, directly; write sensors\(u\)": lambda points: U * dx(points),
    "stand in an integral over the mesh": lambda points: readings(points, lambda x, y: x) * U * dx(MESH),
    "onto another mesh": lambda points: at(U, sensors(MESH, 2, seed=1)) * dx(points),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_is_refused_with_what_to_do(reason):
    with pytest.raises(InputError, match=reason):
        build(REFUSED[reason](sensors(MESH, 3)))
