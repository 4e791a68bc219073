"""No shape tool opens the seam of a periodic mesh."""

import numpy as np
import pytest
from firedrake import *

import fdrom

MESHES = {
    "triangles": lambda: (PeriodicUnitSquareMesh(8, 4, direction="x"), 4, 3),
    "quadrilaterals": lambda: (PeriodicRectangleMesh(8, 4, 1, 1, direction="x", quadrilateral=True), 4, 3),
    "extruded": lambda: (ExtrudedMesh(PeriodicUnitIntervalMesh(8), 4), "top", "bottom"),
}
TOOLS = {
    "box": lambda mesh, top, bottom: fdrom.free_form_box(mesh, (0, 0), (1, 1), (3, 2), axes=[1]),
    "wider box": lambda mesh, top, bottom: fdrom.free_form_box(mesh, (-1, 0.5), (2, 1), (4, 1)),
    "box at the seam": lambda mesh, top, bottom: fdrom.free_form_box(mesh, (-0.2, 0.5), (0.6, 1), (2, 1)),
    "modes": lambda mesh, top, bottom: fdrom.boundary_modes(mesh, top, 3, fixed=bottom),
    "elasticity": lambda mesh, top, bottom: fdrom.extend_by_elasticity(
        mesh, top, [as_vector([0, sin(2 * pi * SpatialCoordinate(mesh)[0])])], fixed=bottom
    ),
}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("kind", MESHES)
def test_displacements_are_whole_and_independent(kind, tool):
    mesh, top, bottom = MESHES[kind]()
    displacements, facets = TOOLS[tool](mesh, top, bottom), dS_v + dS_h if mesh.extruded else dS
    assert np.linalg.matrix_rank([d.dat.data_ro.ravel() for d in displacements]) == len(displacements)
    assert max(assemble(inner(jump(d), jump(d)) * facets) for d in displacements) < 1e-20


def test_the_modes_of_a_periodic_wall_are_fourier_modes():
    mesh, top, bottom = MESHES["triangles"]()
    x = mesh.coordinates.dat.data_ro
    wall = x[:, 1] == 1
    heights = np.column_stack([mode.dat.data_ro[wall, 1] for mode in fdrom.boundary_modes(mesh, top, 5, fixed=bottom)])
    for wave in (np.ones(wall.sum()), np.sin(2 * np.pi * x[wall, 0]), np.cos(4 * np.pi * x[wall, 0])):
        assert heights @ np.linalg.lstsq(heights, wave)[0] == pytest.approx(wave, abs=1e-9)


def test_what_would_tear_is_refused_and_the_period_may_change():
    mesh, top, bottom = MESHES["triangles"]()
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v = Function(V), TestFunction(V)

    def problem(control):
        objective = fdrom.Functional(lambda total: (total - 3) ** 2, u * dx)
        return fdrom.Problem((inner(grad(u), grad(v)) + (u - 2) * v) * dx, u, objective=objective, controls=control)

    with pytest.raises(fdrom.InputError, match="displacement 1 tears the periodic mesh"):
        problem(fdrom.ShapeControl(mesh, [as_vector([0, y]), as_vector([0, x * y])]))
    with pytest.raises(fdrom.InputError, match="periodic"):
        problem(fdrom.Control(mesh.coordinates))
    with pytest.raises(fdrom.InputError, match="periodic"):
        fdrom.extend_by_elasticity(mesh, top, [as_vector([0, x])])
    assert fdrom.minimize(problem(fdrom.ShapeControl(mesh, [as_vector([x, 0])]))).controls == pytest.approx([0.5])
