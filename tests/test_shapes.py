import numpy as np
import pytest
from firedrake import *

import fdrom


def test_modes_of_a_circle_span_the_fourier_modes():
    mesh = UnitDiskMesh(3)
    rim = DirichletBC(mesh.coordinates.function_space(), 0, 1).nodes
    points = mesh.coordinates.dat.data_ro[rim]
    heights = np.column_stack(
        [(mode.dat.data_ro[rim] * points).sum(axis=1) for mode in fdrom.boundary_modes(mesh, 1, 7)]
    )
    angle = np.arctan2(points[:, 1], points[:, 0])
    for wave in (np.ones_like(angle), np.sin(angle), np.cos(2 * angle), np.sin(3 * angle)):
        assert heights @ np.linalg.lstsq(heights, wave)[0] == pytest.approx(wave, abs=1e-2)


@pytest.mark.parametrize(
    ("build", "moving"),
    [
        (lambda: UnitSquareMesh(6, 6), 4),
        (lambda: UnitCubeMesh(4, 4, 2), 6),
        (lambda: ExtrudedMesh(UnitIntervalMesh(6), 3), "top"),
    ],
)
def test_modes_move_one_boundary_along_its_normal(build, moving):
    mesh = build()
    x, modes = mesh.coordinates.dat.data_ro, fdrom.boundary_modes(mesh, moving, 3)
    top, held = x[:, -1] == 1, (x[:, -1] == 0) | (x[:, :-1] % 1 == 0).any(axis=1)
    for mode in modes:
        assert not mode.dat.data_ro[held].any()
        assert np.abs(mode.dat.data_ro[top]).max(axis=0) == pytest.approx(np.eye(x.shape[1])[-1], abs=1e-9)
        assert mode.dat.data_ro[~top & ~held].any()
    assert np.linalg.matrix_rank([mode.dat.data_ro.ravel() for mode in modes]) == 3


def test_a_box_around_the_mesh_can_translate_it():
    mesh = UnitCubeMesh(2, 2, 2)
    displacements = fdrom.free_form_box(mesh, (0, 0, 0), (1, 1, 1), (3, 2, 2), axes=[1])
    assert len(displacements) == 12
    assert sum(d.dat.data_ro for d in displacements) == pytest.approx(np.tile([0, 1, 0], (27, 1)))


def test_a_box_inside_the_mesh_does_not_tear_it():
    mesh = UnitSquareMesh(8, 8)
    x = mesh.coordinates.dat.data_ro
    (displacement,) = fdrom.free_form_box(mesh, (0.25, 0.5), (0.75, 1), (1, 1), axes=[1])
    s, t = np.clip(2 * (x - [0.25, 0.5]), 0, 1).T
    assert displacement.dat.data_ro[:, 1] == pytest.approx(2 * s * (1 - s) * t)


def test_bad_requests_are_named():
    mesh = UnitSquareMesh(2, 2)
    with pytest.raises(fdrom.InputError, match=r"boundaries are \[1, 2, 3, 4\]"):
        fdrom.boundary_modes(mesh, 7, 2)
    with pytest.raises(fdrom.InputError, match="too few nodes"):
        fdrom.boundary_modes(mesh, 1, 9)
    with pytest.raises(fdrom.InputError, match="box on the mesh"):
        fdrom.free_form_box(mesh, (2, 2), (3, 3), (1, 1))
