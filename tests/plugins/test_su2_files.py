"""Meshes with all that SU2's format allows."""

import numpy as np
import pytest

import fdrom
from fdrom_euler.mesh_files import read_mesh
from fdrom_euler.triangulation import signed_areas

EMPTY = "MARKER_TAG= spare\nMARKER_ELEMS= 0\n"


def ring(wall="airfoil", far="farfield"):
    """Quadrilaterals between two ellipses of 12 edges, whose polygons have the areas 0.09 and 243."""
    angles = np.pi * np.arange(12) / 6
    edges = [(i, (i + 1) % 12) for i in range(12)]
    lines = ["NDIME= 2", "NELEM= 12", *(f"9 {i} {i + 12} {j + 12} {j}" for i, j in edges), "NPOIN= 24"]
    lines += [f"{a * np.cos(angle)} {b * np.sin(angle)}" for a, b in ((0.5, 0.06), (9, 9)) for angle in angles]
    lines += ["NMARK= 2"]
    for tag, first in ((wall, 0), (far, 12)):
        lines += [f"MARKER_TAG= {tag}", "MARKER_ELEMS= 12", *(f"3 {first + i} {first + j}" for i, j in edges)]
    return "\n".join(lines) + "\n"


SAME = {
    "numbers": ring("2", "1"),
    "a number, then a name": ring("2", "farfield"),
    "a name, then a number": ring("airfoil", "1"),
    "a negative number": ring("-7", "farfield"),
    "an empty marker first": ring().replace("NMARK= 2\n", "NMARK= 4\n" + 2 * EMPTY),
    "an empty marker last": ring().replace("NMARK= 2", "NMARK= 3") + EMPTY.strip(),
    "no offset": "AOA_OFFSET= 0\nAOS_OFFSET= 0\n" + ring(),
    "an offset in a comment": "% AOA_OFFSET= 3\n" + ring(),
    "spaces and comments": ring().replace("=", " = ").replace("\n", " % note\n\n%\n"),
    "one zone": "NZONE= 1\nIZONE= 1\n" + ring(),
}
REFUSED = {
    "several zones": f"NZONE= 2\nIZONE= 1\n{ring()}IZONE= 2\n{ring()}",
    "AOA_OFFSET must be a number": "AOA_OFFSET= 1,5\n" + ring(),
    "'ground wall' is on the outer boundary": ring("7", "ground wall"),
    "'wall' is on the outer boundary": ring("wall", "wall"),
    "no line NPOIN": ring()[:100],
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_same_mesh_as_a_clean_file(name, tmp_path, caplog):
    (tmp_path / "ring.su2").write_text(SAME[name])
    mesh = read_mesh(tmp_path / "ring.su2")
    assert np.abs(signed_areas(mesh.points, mesh.cells)).sum() == pytest.approx(243 - 0.09)
    assert (len(mesh.wall), mesh.angle_offset, caplog.text) == (13, 0, "")


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_file_gets_the_cause(cause, tmp_path):
    (tmp_path / "ring.su2").write_text(REFUSED[cause])
    with pytest.raises(fdrom.InputError, match=cause):
        read_mesh(tmp_path / "ring.su2")
