"""Generates the plugin's own meshes, with Gmsh."""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

import fdrom
from fdrom.arrays import Array
from fdrom_euler.bezier import Section
from fdrom_euler.triangulation import Triangulation, check_size


@dataclass(frozen=True)
class Grading:
    """`edges` on each surface, and the far field's `radius` in chords. A cell is of `size` at the surface, and grows by
    `near` and then by `far` times its distance. At the nose and the tail it has the share `ends` of that size."""

    edges: int
    radius: float
    size: float
    near: float
    far: float
    ends: tuple[float, float] | None = None
    near_distance: float = 0.6  # chords from the surface, within which `near` holds, as a shock may reach that far
    end_growth: float = 0.45  # of a cell with its distance from the nose or the tail, which need small ones only nearby
    edge_growth: float = 8  # per chord: how fast the surface's edges grow from an end's share to their whole length


# On a mesh that resolves the nose, a smooth flow's drag is so near zero that a limit on it chases the mesh's error.
EVEN = Grading(32, 10.0, 1 / 32, 0.3, 0.3)
# A shock reaches far above the surface, and the lift's error falls as one over the radius.
TRANSONIC = Grading(48, 100.0, 1 / 40, 0.15, 0.45, (0.12, 0.3))


def generate(section: Section, refine: int, grading: Grading = EVEN) -> Triangulation:
    """Its curve has the points for `refine` refinements."""
    pieces = 2 ** (refine + 1)
    curve = _spaced(section, grading.edges * pieces, grading)
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "airfoil.geo").write_text(_geometry(curve[:-1:pieces], grading))
        _run_gmsh(folder)
        mesh = meshio.gmsh.read(Path(folder) / "airfoil.msh")
    check_size(len(mesh.cells_dict["triangle"]), refine, "the default mesh")
    points = mesh.points[:, :2].copy()
    wall = np.array([np.linalg.norm(points - vertex, axis=1).argmin() for vertex in curve[::pieces]])
    return Triangulation(points, mesh.cells_dict["triangle"].astype(int), wall, curve)


def _spaced(section: Section, count: int, grading: Grading) -> Array:
    sides = []
    root = np.linspace(0, 1, 4001)
    for is_upper in (True, False):
        along = np.r_[0.0, np.cumsum(np.hypot(np.diff(root**2), np.diff(section.height(root**2, is_upper))))]
        if grading.ends is not None:
            from_nose = grading.ends[0] + grading.edge_growth * along
            from_tail = grading.ends[1] + grading.edge_growth * (along[-1] - along)
            shares = np.minimum(from_nose, from_tail).clip(max=1)
            along = np.r_[0.0, np.cumsum(2 * np.diff(along) / (shares[1:] + shares[:-1]))]
        x = np.interp(np.linspace(0, along[-1], count + 1), along, root) ** 2
        sides.append(np.column_stack([x, section.height(x, is_upper)]))
    return np.vstack([sides[0][::-1], sides[1][1:]])


def _size_field(grading: Grading) -> str:
    """F1, F3 and F4 are the distances from the surface, the nose and the tail."""
    size = f"{grading.size} + {grading.near} * F1"
    if grading.far != grading.near:
        size += f" + {grading.far - grading.near} * Max(F1 - {grading.near_distance}, 0)"
    for share, distance in zip(grading.ends or (), ("F3", "F4"), strict=False):
        size = f"Min({size}, {share * grading.size} + {grading.end_growth} * {distance})"
    return size


def _geometry(vertices: Array, grading: Grading) -> str:
    count = len(vertices)
    radius = grading.radius
    nose = count // 2 + 1
    far = [(radius, 0.0), (0.0, radius), (-radius, 0.0), (0.0, -radius)]
    lines = [f"Point({i}) = {{{x:.12f}, {y:.12f}, 0}};" for i, (x, y) in enumerate([*vertices, *far], start=1)]
    lines += [f"Line({i + 1}) = {{{i + 1}, {(i + 1) % count + 1}}};" for i in range(count)]
    lines += [f"Circle({count + 1 + i}) = {{{count + 1 + i}, {nose}, {count + 1 + (i + 1) % 4}}};" for i in range(4)]
    lines += [
        f"Curve Loop(1) = {{{count + 1}:{count + 4}}}; Curve Loop(2) = {{1:{count}}}; Plane Surface(1) = {{1, 2}};",
        f"Transfinite Curve{{1:{count}}} = 2; Physical Surface(1) = {{1}};",
        f"Field[1] = Distance; Field[1].CurvesList = {{1:{count}}};",
        f"Field[3] = Distance; Field[3].PointsList = {{{nose}}}; Field[4] = Distance; Field[4].PointsList = {{1}};",
        f'Field[2] = MathEval; Field[2].F = "{_size_field(grading)}"; Background Field = 2;',
        "Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeFromPoints = 0; Mesh.Algorithm = 6;",
    ]
    return "\n".join(lines) + "\n"


def _run_gmsh(folder: str) -> None:
    # In a process of its own: Gmsh's library brings another PETSc, and its own signal handlers.
    if importlib.util.find_spec("gmsh"):
        command = [
            sys.executable,
            "-c",
            "import gmsh, sys; gmsh.initialize(sys.argv, False, run=True); gmsh.finalize()",
        ]
    elif program := shutil.which("gmsh"):
        command = [program]
    else:
        raise fdrom.InputError("meshing needs Gmsh: install it, or give a mesh with --set mesh=FILE")
    arguments = ["airfoil.geo", "-2", "-format", "msh22", "-o", "airfoil.msh"]
    done = subprocess.run([*command, *arguments], cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode or not (Path(folder) / "airfoil.msh").exists():
        raise fdrom.InputError(f"Gmsh could not mesh the airfoil: {done.stderr.strip()[-300:]}")
