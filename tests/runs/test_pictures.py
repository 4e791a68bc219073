"""The pictures that any problem's report has, and the names in ParaView."""

import io
import re

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from pytest import approx

import fdrom
from fdrom.api.driver import Optimization
from fdrom.api.plots import png
from fdrom.runs.boundary_faces import drawn_corners, is_outer
from fdrom.runs.fields import write_fields
from fdrom.runs.pictures import pictures_of
from fdrom.runs.scene import scene_of

# Each with the size of what is drawn, once it is stretched to twice its length along x.
MESHES = {
    "interval": (lambda: UnitIntervalMesh(3), 2),
    "triangles": (lambda: UnitSquareMesh(2, 3), 2),
    "squares": (lambda: UnitSquareMesh(2, 3, quadrilateral=True), 2),
    "tetrahedra": (lambda: UnitCubeMesh(2, 1, 2), 10),
    "prisms": (lambda: ExtrudedMesh(UnitSquareMesh(2, 1), 2), 10),
    "bricks": (lambda: ExtrudedMesh(UnitSquareMesh(2, 1, quadrilateral=True), 2), 10),
}


def size(tiles):
    """The summed lengths, or areas. Corners in a wrong order would lose some."""
    points = np.pad(tiles, ((0, 0), (0, 0), (0, 3 - tiles.shape[2])))
    if tiles.shape[1] == 2:
        return np.linalg.norm(points[:, 1] - points[:, 0], axis=1).sum()
    return np.linalg.norm(np.cross(points, np.roll(points, 1, axis=1)).sum(axis=1), axis=1).sum() / 2


def finished(problem):
    run = Optimization(problem, None, "full", fdrom.Options(cross_check=False))
    assert run.run(None).converged
    return run.point


@pytest.mark.parametrize("name", MESHES)
def test_the_scene_has_the_state_on_the_surface_and_the_shape_before_and_after(name):
    mesh = MESHES[name][0]()
    u, x = Function(FunctionSpace(mesh, "CG", 1), name="$heat^"), SpatialCoordinate(mesh)
    shape = fdrom.ShapeControl(mesh, [as_vector([x[0], *[0] * (len(x) - 1)])], upper=1)
    residual = (u - 3 * x[0]) * TestFunction(u.function_space()) * dx
    problem = fdrom.Problem(residual, u, objective=-u * dx, controls=shape)
    scene = scene_of(problem, finished(problem), problem.shown_states, [])
    ((label, values),) = scene.states
    assert label == "$heat^" and values == approx(3 * scene.tiles[..., 0], abs=1e-7)
    assert size(scene.tiles) == approx(MESHES[name][1]) and scene.start[..., 0] == approx(scene.tiles[..., 0] / 2)
    assert mesh.coordinates.dat.data_ro.max() == approx(2)
    pictures = pictures_of(scene, False)
    assert list(pictures) == ["shape.png", "state.png"]
    for figure in pictures.values():
        assert (np.ptp(imread(io.BytesIO(png(figure)))[..., :3], axis=2) > 0.2).any()


def test_fields_have_the_users_names_in_pictures_and_in_paraview(tmp_path):
    mesh = UnitSquareMesh(2, 2)
    scalars = FunctionSpace(mesh, "DG", 0)
    space = MixedFunctionSpace([VectorFunctionSpace(mesh, "DG", 0, name="velocity"), scalars, scalars])
    w, source = Function(space, name="flow"), Function(scalars, name="source")
    w.subfunctions[1].rename("pressure")
    residual = inner(w - source * as_vector([3, 4, 1, 2]), TestFunction(space)) * dx
    problem = fdrom.Problem(residual, w, objective=(w[2] - 1) ** 2 * dx, controls=fdrom.Control(source))
    scene = scene_of(problem, point := finished(problem), problem.shown_states, [])
    found = {name: values.mean() for name, values in scene.states + scene.controls}
    assert found == approx({"|velocity|": 5, "pressure": 1, "flow_2": 2, "source": 1}, rel=1e-5)
    assert list(pictures_of(scene, False)) == ["controls.png", "state.png"]
    write_fields(tmp_path, problem, point, None, [])
    names = re.findall(rb'<DataArray Name="(.*?)"', (tmp_path / "fields" / "fields_0.vtu").read_bytes())
    assert {b"velocity", b"pressure", b"flow_2", b"source"} <= set(names)


@given(st.sets(st.tuples(*[st.integers(0, 2)] * 3), min_size=1))
def test_the_outer_faces_of_any_bricks_are_those_without_a_neighbour(bricks):
    corners = np.array(list(bricks))[:, None] + np.array(list(np.ndindex(2, 2, 2)), float)
    steps = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    open_sides = sum(tuple(brick + step) not in bricks for brick in bricks for step in steps)
    assert is_outer(corners[:, drawn_corners(8, 3)]).sum() == open_sides
