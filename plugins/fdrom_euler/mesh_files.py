"""Reads users' meshes in Gmsh's and SU2's formats, through meshio."""

import contextlib
import io
import logging
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import meshio
import numpy as np

import fdrom
from fdrom.arrays import Array
from fdrom_euler.gmsh_entities import Groups, take_groups
from fdrom_euler.su2_keywords import take_keywords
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

LARGEST_FILE = 500_000_000  # bytes
# The corners of each triangle that a kind of cell gives. Quadrilaterals are halved.
TRIANGLES = {"triangle": [[0, 1, 2]], "triangle6": [[0, 1, 2]], "triangle10": [[0, 1, 2]]} | {
    name: [[0, 1, 2], [0, 2, 3]] for name in ("quad", "quad8", "quad9")
}
OUTER_NAMES = re.compile(r"far|free|inlet|outlet|inflow|outflow|outer", re.IGNORECASE)
WALL_NAMES = re.compile(r"wall|foil|wing|body|symm|period", re.IGNORECASE)

Names = list[tuple[str, Array]]  # each named boundary, with its vertices
Contents = tuple[Any, Names, float]  # meshio's mesh, the names, and the degrees to add to the angle of attack


def read_mesh(path: str | Path, refine: int = 0) -> Triangulation:
    """The mesh in chords, nose at the origin. Its inner boundary is the airfoil, its outer one the far field."""
    mesh, names, angle_offset = _read(fdrom.check_file(path, LARGEST_FILE))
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
    curve = spline_through(points[wall], 2 ** (refine + 1))
    return Triangulation(points, numbers.reshape(-1, 3), wall, curve, angle_offset)


def _read(path: Path) -> Contents:
    reader = {".su2": _read_su2, ".msh": _read_gmsh}.get(path.suffix.lower())
    if reader is None:
        raise fdrom.InputError(f"{path} must be a Gmsh file (.msh) or an SU2 file (.su2)")
    try:
        return reader(path)
    except fdrom.InputError:
        raise
    except Exception as error:
        raise fdrom.InputError(f"{path} cannot be read as a mesh: {str(error)[:200] or 'wrong format'}") from error


def _read_su2(path: Path) -> Contents:
    su2 = take_keywords(_plain_lines(path))
    mesh = _through_meshio(meshio.su2.read, su2.text.encode())
    if su2.angle_offset:
        logger.warning("%s has an AOA_OFFSET of %g°, which is added to alpha, as in SU2.", path, su2.angle_offset)
    marked = list(zip(mesh.cells, mesh.cell_data["su2:tag"], strict=True))
    return mesh, _named_vertices(marked, su2.names), su2.angle_offset


def _read_gmsh(path: Path) -> Contents:
    with path.open("rb") as file:
        is_binary = re.match(rb"\$MeshFormat\s+\S+ 1", file.read(40))
    whole = path.read_bytes() if is_binary else _plain_lines(path).encode()
    # meshio would read a later format as if it were 4.1.
    if (version := re.search(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)", whole)) and float(version[1]) > 4.1:
        raise fdrom.InputError(
            f"{path} has Gmsh's format {version[1].decode()}, and only 2.2 and 4.1 can be read. Save it with"
            " -format msh41, or with Mesh.MshFileVersion = 4.1"
        )
    data, groups = take_groups(whole)
    mesh = _through_meshio(meshio.gmsh.read, data)
    if groups is None:
        marked = list(zip(mesh.cells, mesh.cell_data.get("gmsh:physical", []), strict=False))
    else:
        marked = _in_groups(mesh, groups)
    tags = {int(tag): name for name, (tag, dimension) in mesh.field_data.items() if dimension == 1}
    names = _named_vertices(marked, tags)
    if names and not any(len(vertices) for _, vertices in names):
        logger.warning(
            "%s names boundaries but marks no edge, as format 2.2 does with Mesh.SaveAll. The hole is taken as the"
            " airfoil, and all of the outer boundary as far field.",
            path,
        )
    return mesh, names, 0.0


def _plain_lines(path: Path) -> str:
    """Without the empty lines and the spaces at their ends that an editor may leave."""
    lines = (line.strip() for line in fdrom.read_text(path, LARGEST_FILE).split("\n"))
    return "".join(f"{line}\n" for line in lines if line)


def _through_meshio(read: Callable[[Path], meshio.Mesh], data: bytes) -> meshio.Mesh:
    """meshio wants a file of plain UTF-8, and prints its warnings."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        file = Path(folder) / "mesh"
        file.write_bytes(data)
        return read(file)


def _named_vertices(marked: list[tuple[Any, Array]], tags: dict[int, str]) -> Names:
    lines = [(np.zeros((0, 2), int), np.zeros(0)), *((b.data[:, :2], mark) for b, mark in marked if b.dim == 1)]
    return [(name, np.unique(np.vstack([edges[mark == tag] for edges, mark in lines]))) for tag, name in tags.items()]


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


def _check_names(path: str | Path, names: Names, wall: Array, far: Array) -> None:
    """The geometry tells the boundaries apart. A name that says otherwise asks for a condition that we lack."""
    for name, vertices in names:
        if WALL_NAMES.search(name) and not OUTER_NAMES.search(name) and np.isin(vertices, far).any():
            raise fdrom.InputError(f"in {path}, {name!r} is on the outer boundary, which must all be far field")
        if OUTER_NAMES.search(name) and not WALL_NAMES.search(name) and np.isin(vertices, wall).any():
            raise fdrom.InputError(f"in {path}, {name!r} is on the airfoil, which must all be wall")
