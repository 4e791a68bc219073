"""Meshes as Gmsh itself writes them."""

import sys

import numpy as np
import pytest

import fdrom
from fdrom_euler import bezier
from fdrom_euler.mesh_files import read_mesh
from fdrom_euler.triangulation import signed_areas
from processes import run

OUTLINE = bezier.section("naca2412").outline(21)[:-1]
FORMATS = {"2.2": ["-format", "msh22"], "4.1": ["-format", "msh41"], "4.1 binary": ["-format", "msh41", "-bin"]}


def meshed(folder, extra, version):
    ends = [*range(2, 41), 1, 42, 43, 44, 41]
    corners = [*OUTLINE, (-3, -3), (4, -3), (4, 3), (-3, 3)]
    (folder / "wing.geo").write_text(
        "".join(f"Point({i}) = {{{x}, {y}, 0}};\n" for i, (x, y) in enumerate(corners, 1))
        + "".join(f"Line({i}) = {{{i}, {end}}};\n" for i, end in enumerate(ends, 1))
        + "Curve Loop(1) = {41:44}; Curve Loop(2) = {1:40}; Plane Surface(1) = {1, 2}; Physical Surface(1) = {1};\n"
        + f'Physical Curve("airfoil") = {{1:40}}; Physical Curve("farfield") = {{41:44}}; {extra}\n'
    )
    gmsh = "import gmsh, sys; gmsh.initialize(sys.argv, False, run=True); gmsh.finalize()"
    run([sys.executable, "-c", gmsh, "wing.geo", "-2", *FORMATS[version]], folder)
    return folder / "wing.msh"


@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize(
    "extra",
    [
        "Physical Surface(9) = {1};",
        'Physical Curve("upper_wall") = {1:20};',
        "Mesh.SaveAll = 1; Point(99) = {9, 9, 0};",
    ],
)
def test_further_groups_and_elements_change_nothing(tmp_path, extra, version):
    mesh, (x, y) = read_mesh(meshed(tmp_path, extra, version)), OUTLINE.T
    section = abs(np.sum(x * np.roll(y, -1) - y * np.roll(x, -1))) / 2
    assert np.abs(signed_areas(mesh.points, mesh.cells)).sum() == pytest.approx(42 - section)


def test_a_filled_airfoil_that_only_save_all_wrote_is_left_out(tmp_path):
    assert len(read_mesh(meshed(tmp_path, "Plane Surface(2) = {2}; Mesh.SaveAll = 1;", "4.1")).wall) > 40


@pytest.mark.parametrize("version", FORMATS)
def test_a_wall_in_the_far_field_is_refused_whatever_other_group_it_is_in(tmp_path, version):
    with pytest.raises(fdrom.InputError, match="'ground_wall' is on the outer boundary"):
        read_mesh(meshed(tmp_path, 'Physical Curve("ground_wall") = {41};', version))


def test_names_that_save_all_has_lost_get_a_warning(tmp_path, caplog):
    read_mesh(meshed(tmp_path, 'Physical Curve("ground_wall") = {41}; Mesh.SaveAll = 1;', "2.2"))
    assert "SaveAll" in caplog.text


def test_a_later_format_is_named(tmp_path):
    path = meshed(tmp_path, "", "4.1")
    path.write_text(path.read_text().replace("4.1 0 8", "4.2 0 8"))
    with pytest.raises(fdrom.InputError, match="format 4.2.*-format msh41"):
        read_mesh(path)
