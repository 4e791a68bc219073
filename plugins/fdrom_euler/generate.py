"""The default mesh, by Gmsh.

Its edges are evenly spaced along the surface. On a mesh that resolves the nose, inviscid drag is so near zero that a
limit on it sends the optimizer after the mesh's error.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import meshio
import numpy as np

import fdrom
from fdrom.arrays import Array
from fdrom_euler.bezier import Section
from fdrom_euler.triangulation import Triangulation, check_size

EDGES, GROWTH, RADIUS = 32, 0.3, 10.0  # edges a surface; cell size per distance from it; the far field in chords


def generate(section: Section, refine: int) -> Triangulation:
    pieces = 2 ** (refine + 1)
    curve = _evenly_spaced(section, EDGES * pieces)
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "airfoil.geo").write_text(_geometry(curve[:-1:pieces]))
        _run_gmsh(folder)
        mesh = meshio.gmsh.read(Path(folder) / "airfoil.msh")
    check_size(len(mesh.cells_dict["triangle"]), refine, "the default mesh")
    points = mesh.points[:, :2].copy()
    wall = np.array([np.linalg.norm(points - vertex, axis=1).argmin() for vertex in curve[::pieces]])
    return Triangulation(points, mesh.cells_dict["triangle"].astype(int), wall, curve)


def _evenly_spaced(section: Section, count: int) -> Array:
    sides, root = [], np.linspace(0, 1, 4001)
    for is_upper in (True, False):
        along = np.r_[0.0, np.cumsum(np.hypot(np.diff(root**2), np.diff(section.height(root**2, is_upper))))]
        x = np.interp(np.linspace(0, along[-1], count + 1), along, root) ** 2
        sides.append(np.column_stack([x, section.height(x, is_upper)]))
    return np.vstack([sides[0][::-1], sides[1][1:]])


def _geometry(vertices: Array) -> str:
    count = len(vertices)
    nose, far = count // 2 + 1, [(RADIUS, 0.0), (0.0, RADIUS), (-RADIUS, 0.0), (0.0, -RADIUS)]
    lines = [f"Point({i}) = {{{x:.12f}, {y:.12f}, 0}};" for i, (x, y) in enumerate([*vertices, *far], start=1)]
    lines += [f"Line({i + 1}) = {{{i + 1}, {(i + 1) % count + 1}}};" for i in range(count)]
    lines += [f"Circle({count + 1 + i}) = {{{count + 1 + i}, {nose}, {count + 1 + (i + 1) % 4}}};" for i in range(4)]
    lines += [
        f"Curve Loop(1) = {{{count + 1}:{count + 4}}}; Curve Loop(2) = {{1:{count}}}; Plane Surface(1) = {{1, 2}};",
        f"Transfinite Curve{{1:{count}}} = 2; Physical Surface(1) = {{1}};",
        f"Field[1] = Distance; Field[1].CurvesList = {{1:{count}}};",
        f'Field[2] = MathEval; Field[2].F = "{1 / EDGES} + {GROWTH} * F1"; Background Field = 2;',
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
