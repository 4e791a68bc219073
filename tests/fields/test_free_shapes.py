"""Free shapes, against the disk and the ball."""

import math
import runpy

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom
from field_cases import shaft
from processes import ROOT


def distortions(mesh, first):
    """From the singular values of each triangle's map."""
    cells = mesh.coordinates.cell_node_map().values
    before, after = (points[cells[:, 1:]] - points[cells[:, :1]] for points in (first, mesh.coordinates.dat.data_ro))
    maps = np.linalg.solve(before, after)
    most, least = np.linalg.svd(maps)[1].T
    assert (np.linalg.det(maps) > 0).all()
    return (most / least + least / most) / 2


def radii(mesh, moving):
    return np.linalg.norm(
        mesh.coordinates.dat.data_ro[DirichletBC(mesh.coordinates.function_space(), 0, moving).nodes], axis=1
    )


def ellipse():
    mesh = UnitDiskMesh(3)
    mesh.coordinates.dat.data[:] *= [1.4, 1 / 1.4]
    return mesh


@pytest.mark.parametrize(("method", "model"), [(None, "eqp"), ("auglag", "rom"), ("sqp", "full"), ("slsqp", "full")])
def test_an_ellipse_becomes_a_disk(method, model):
    problem = shaft(mesh := ellipse(), "on_boundary")
    loose = {"optimality_tolerance": 3e-4, "violation_tolerance": 1e-4} if method else {}
    result = fdrom.minimize(problem, method, model, dense_limit=100, **loose)
    assert result.converged and radii(mesh, 1) == approx(1, abs=0.015)
    assert result.objective == approx(assemble(problem.objective)) == approx(-np.pi / 8, rel=0.015)
    assert result.constraint_names == ["volume"] and result.constraints == approx([assemble(1 * dx(mesh))])


def test_a_second_run_goes_on_from_the_first():
    problem = shaft(mesh := ellipse(), 1)
    first, second = fdrom.minimize(problem, max_iterations=2), fdrom.minimize(problem)
    assert second.initial_objective == approx(first.objective) and second.converged
    assert radii(mesh, 1) == approx(1, abs=0.015)


def test_an_eighth_of_a_cube_slides_on_its_planes_of_symmetry_into_an_eighth_of_a_ball():
    mesh = UnitCubeMesh(5, 5, 5)
    on_planes = mesh.coordinates.dat.data_ro == 0
    result = fdrom.minimize(shaft(mesh, (2, 4, 6)), optimality_tolerance=1e-4)
    assert result.converged and radii(mesh, (2, 4, 6)) == approx((6 / np.pi) ** (1 / 3), rel=0.06)
    assert not mesh.coordinates.dat.data_ro[on_planes].any()


def test_fixed_nodes_stay_and_four_sided_cells_stay_convex():
    mesh = UnitSquareMesh(6, 6, quadrilateral=True)
    first = mesh.coordinates.dat.data_ro.copy()
    result, moved = fdrom.minimize(shaft(mesh, (2, 4), fixed=1)), mesh.coordinates.dat.data_ro - first
    assert result.converged and not moved[first[:, 0] == 0].any() and not moved[first[:, 1] == 0, 1].any()
    corners = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values[:, [0, 1, 3, 2]]] @ [1, 1j]
    edges = np.roll(corners, 1, axis=1) - corners
    assert (
        np.abs(moved).max() > 0.1 and (np.abs(np.sign((np.roll(edges, 1, axis=1) / edges).imag).sum(axis=1)) == 4).all()
    )


def test_the_limit_on_distortion_holds_and_is_reported():
    mesh = ellipse()
    first = mesh.coordinates.dat.data_ro.copy()
    result = fdrom.minimize(shaft(mesh, 1, distortion=1.1), optimality_tolerance=1e-4)
    assert result.converged and "distortion holds the shape back" in result.message
    assert 1.02 < distortions(mesh, first).max() <= 1.1


def test_derivatives_are_right_with_boundary_data_that_move_along():
    report = fdrom.check(shaft(ellipse(), 1, wall=lambda x: x[0] ** 2 * x[1]))
    assert report.passed, str(report)


def test_a_free_shape_with_time_steps():
    steady = shaft(mesh := ellipse(), 1)
    u, old = steady.state, Function(steady.state.function_space())
    F = steady.residual + (u - old) * TestFunction(u.function_space()) * dx
    same = {name: getattr(steady, name) for name in ("bcs", "objective", "controls", "constraints")}
    problem = fdrom.Problem(F, u, time=fdrom.TimeSteps([0, 1, 2], previous={u: old}), **same)
    assert fdrom.minimize(problem, optimality_tolerance=1e-3).converged and radii(mesh, 1) == approx(1, abs=0.02)


def test_48_modes_do_not_stall_on_a_collapsed_cell():
    demo = runpy.run_path(str(ROOT / "demos" / "gallery" / "body.py"))
    mesh = demo["ring_mesh"](64, 10)
    first = mesh.coordinates.dat.data_ro.copy()
    result = fdrom.minimize(
        demo["body"](mesh, fdrom.ShapeControl(mesh, fdrom.boundary_modes(mesh, 1, 48))), model="full"
    )
    assert result.converged and result.objective < 0.95 * result.initial_objective
    assert distortions(mesh, first).max() <= 4


def test_the_coordinates_as_a_control_point_to_free_shapes():
    problem = shaft(ellipse(), 1, control=lambda mesh, _: fdrom.Control(mesh.coordinates))
    assert "fdrom.FreeShape" in problem.warnings[0]
    assert fdrom.minimize(problem, max_iterations=1).history[-1].iteration == 1


def test_bad_shapes_are_named():
    mesh = UnitSquareMesh(1, 1)
    for arguments, settings, words in [
        ((mesh.coordinates, 1), {}, "needs a mesh"),
        ((UnitIntervalMesh(2), 1), {}, "plane or solid"),
        ((PeriodicUnitSquareMesh(3, 3, "x"), 1), {}, "not periodic"),
        ((mesh, 7), {}, r"boundaries are \[1, 2, 3, 4\]"),
        ((mesh, 1), {"fixed": (1, 2)}, "both move and be fixed"),
        ((mesh, 1), {"fixed": (3, 4)}, "no node"),
        ((mesh, 1), {"distortion": 1}, "above 1"),
        ((mesh, 1), {"regularization": math.nan}, "regularization"),
    ]:
        with pytest.raises(fdrom.InputError, match=words):
            fdrom.FreeShape(*arguments, **settings)
