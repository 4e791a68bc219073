"""Users' meshes in Gmsh's and SU2's formats, through meshio."""

import contextlib
import io
import logging
import re
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np

import fdrom
from fdrom.arrays import Array
from fdrom_euler.gmsh_entities import Groups, take_groups
from fdrom_euler.triangulation import (
    Triangulation,
    check_size,
    edges_of,
    in_selig_order,
    loops,
    signed_areas,
    spline_through,
)

logger = logging.getLogger("fdrom")

LARGEST_FILE = 500_000_000
# The corners of each triangle that a kind of cell gives. Quadrilaterals are halved.
TRIANGLES = {"triangle": [[0, 1, 2]], "triangle6": [[0, 1, 2]], "triangle10": [[0, 1, 2]]} | {
    name: [[0, 1, 2], [0, 2, 3]] for name in ("quad", "quad8", "quad9")
}
OUTER_NAMES = re.compile(r"far|free|inlet|outlet|inflow|outflow|outer", re.IGNORECASE)
WALL_NAMES = re.compile(r"wall|foil|wing|body|symm|period", re.IGNORECASE)


def read_mesh(path: str | Path, refine: int = 0) -> Triangulation:
    """The mesh in chords, nose at the origin. Its inner boundary is the airfoil, its outer one the far field."""
    mesh, names = _read(fdrom.check_file(path, LARGEST_FILE))
    kinds = {block.type for block in mesh.cells if block.dim >= 2 and len(block)}
    if not kinds or kinds - set(TRIANGLES) or np.ptp(mesh.points[:, 2:], axis=0).any():
        found = ", ".join(sorted(kinds)) or "no cells; in Gmsh, put the surface in a physical group"
        raise fdrom.InputError(
            f"{path} must be a 2D mesh of triangles or quadrilaterals in the x-y plane; it has {found}"
        )
    cells = np.vstack([b.data[:, TRIANGLES[b.type]].reshape(-1, 3) for b in mesh.cells if b.type in kinds]).astype(int)
    # Format 2.2 repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    check_size(len(cells), refine, str(path))
    points = np.array(mesh.points[:, :2], dtype=float)
    if cells.min() < 0 or cells.max() >= len(points) or not np.isfinite(points).all():
        raise fdrom.InputError(f"{path} is damaged: a cell names a missing point, or a coordinate is no number")
    wall, far = _boundaries(path, points, cells)
    _check_names(path, names, wall, far)
    used, numbers = np.unique(cells, return_inverse=True)
    points = (points[used] - points[wall[points[wall, 0].argmin()]]) / np.ptp(points[wall, 0])
    wall = in_selig_order(points, np.searchsorted(used, wall))
    return Triangulation(points, numbers.reshape(-1, 3), wall, spline_through(points[wall], 2 ** (refine + 1)))


def _read(path: Path) -> tuple[Any, dict[str, Array]]:
    """The mesh, and the vertices of each named boundary."""
    is_su2 = path.suffix.lower() == ".su2"
    if not is_su2 and path.suffix.lower() != ".msh":
        raise fdrom.InputError(f"{path} must be a Gmsh file (.msh) or an SU2 file (.su2)")
    with path.open("rb") as file:
        is_binary = re.match(rb"\$MeshFormat\s+\S+ 1", file.read(40))
    text = "" if is_binary else fdrom.read_text(path, LARGEST_FILE)
    # meshio wants plain UTF-8, and prints its warnings.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        clean = Path(folder) / f"mesh{path.suffix}"
        try:
            data, groups = take_groups(path.read_bytes() if is_binary else (text.strip() + "\n").encode())
            clean.write_bytes(data)
            mesh = (meshio.su2 if is_su2 else meshio.gmsh).read(clean)
        except Exception as error:
            raise fdrom.InputError(f"{path} cannot be read as a mesh: {str(error)[:200] or 'wrong format'}") from error
    if is_su2:
        labels = re.findall(r"^\s*MARKER_TAG\s*=\s*(\S+)", text, re.MULTILINE)
        tags = {number: label for number, label in enumerate(labels, start=1) if not label.isdigit()}
    else:
        tags = {int(tag): name for name, (tag, dimension) in mesh.field_data.items() if dimension == 1}
    if groups is None:
        marks = mesh.cell_data.get("su2:tag" if is_su2 else "gmsh:physical", [])
        marked = list(zip(mesh.cells, marks, strict=False))
    else:
        marked = _in_groups(mesh, groups)
    lines = [(np.zeros((0, 2), int), np.zeros(0)), *((b.data[:, :2], mark) for b, mark in marked if b.dim == 1)]
    names = {name: np.unique(np.vstack([edges[mark == tag] for edges, mark in lines])) for tag, name in tags.items()}
    if names and not any(map(len, names.values())):
        logger.warning(
            "%s names boundaries but marks no edge, as format 2.2 does with Mesh.SaveAll. The hole is taken as the"
            " airfoil, and all of the outer boundary as far field.",
            path,
        )
    return mesh, names


def _in_groups(mesh: meshio.Mesh, groups: Groups) -> list[tuple[Any, Array]]:
    """Each block with each of its marks. Surfaces that only Mesh.SaveAll brought into the file are dropped."""
    blocks = zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True)
    marked = [(b, np.full(len(b), tag)) for b, at in blocks if len(b) for tag in groups.get((b.dim, at[0]), [])]
    if surfaces := [block for block, _ in marked if block.dim >= 2]:
        mesh.cells = surfaces
    return marked


def _boundaries(path: str | Path, points: Array, cells: Array) -> tuple[Array, Array]:
    edges, _, counts = edges_of(cells)
    if counts.max() > 2 or not signed_areas(points, cells).all():
        raise fdrom.InputError(f"{path} has cells that overlap or have no area")
    try:
        found = sorted(loops(edges[counts == 1]), key=lambda loop: np.ptp(points[loop, 0]))
    except ValueError as error:
        raise fdrom.InputError(f"in {path}, {error}") from error
    if len(found) != 2:
        cause = "no hole for the airfoil" if len(found) < 2 else "several elements; only a single airfoil is supported"
        raise fdrom.InputError(f"{path} has {cause}")
    return found[0], found[1]


def _check_names(path: str | Path, names: dict[str, Array], wall: Array, far: Array) -> None:
    """The geometry tells the boundaries apart. A name that says otherwise asks for a condition that we lack."""
    for name, vertices in names.items():
        if WALL_NAMES.search(name) and not OUTER_NAMES.search(name) and np.isin(vertices, far).any():
            raise fdrom.InputError(f"in {path}, {name!r} is on the outer boundary, which must all be far field")
        if OUTER_NAMES.search(name) and not WALL_NAMES.search(name) and np.isin(vertices, wall).any():
            raise fdrom.InputError(f"in {path}, {name!r} is on the airfoil, which must all be wall")
