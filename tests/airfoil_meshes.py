"""Mesh files for the airfoil plugin."""

import sys

import meshio
import numpy as np

from fdrom_euler.triangulation import edges_of
from processes import run


def write_mesh(path, triangulation, kind, names=("airfoil", "farfield")):
    """In millimetres, away from the origin."""
    edges, _, counts = edges_of(triangulation.cells)
    edges, points, cells = edges[counts == 1], 200 * triangulation.points + [30, -7], triangulation.cells
    on_wall = np.isin(edges[:, 0], triangulation.wall)
    if kind == "su2":
        lines = ["% a comment", "NDIME= 2", f"NELEM= {len(cells)}", *(f"5 {a} {b} {c} 0" for a, b, c in cells)]
        lines += [f"NPOIN= {len(points)}", *(f"{x} {y} 0" for x, y in points), "NMARK= 2"]
        for name, part in zip(names, (edges[on_wall], edges[~on_wall]), strict=True):
            lines += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {len(part)}", *(f"3 {a} {b}" for a, b in part)]
        path.write_text("\r\n".join(lines), encoding="utf-8-sig")
        return path
    tags = [2 - on_wall, np.full(len(cells), 3)]
    mesh = meshio.Mesh(
        np.pad(points, ((0, 0), (0, 1))),
        [("line", edges), ("triangle", cells)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={names[0]: np.array([1, 1]), names[1]: np.array([2, 1])},
    )
    meshio.gmsh.write(path, mesh, "2.2", binary=kind == "binary")
    if kind == "4.1":
        convert = f"import gmsh; gmsh.initialize(); gmsh.open({str(path)!r});"
        convert += f"gmsh.option.setNumber('Mesh.MshFileVersion', 4.1); gmsh.write({str(path)!r})"
        run([sys.executable, "-c", convert], path.parent)
        assert "4.1 0 8" in path.read_text()
    return path
