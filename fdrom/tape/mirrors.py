"""States for a problem that has no equation to read: each is a copy of a control, and so measures that one's steps."""

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr

from fdrom.backend.meshes import parent_mesh
from fdrom.statement.assignment import ITERATIVE, assignment
from fdrom.statement.dependence import is_uniform
from fdrom.statement.equations import Equation
from fdrom.statement.points import is_points
from fdrom.statement.spaces import Terminal, is_elsewhere, mesh_of, name_of


def main_mesh(items: Iterable[Any]) -> fd.MeshGeometry:
    """That of the first field among them, or else of any function or mesh. Plain numbers get a mesh of their own."""
    listed = list(items)
    functions = sorted((item for item in listed if isinstance(item, fd.Function)), key=is_uniform)
    meshes = [*map(mesh_of, functions), *(item for item in listed if isinstance(item, fd.MeshGeometry))]
    mesh = min(meshes, key=is_points) if meshes else fd.UnitIntervalMesh(fd.COMM_WORLD.size)
    while is_points(mesh):
        mesh = parent_mesh(mesh)
    return mesh


def mirrors(
    controls: list[Terminal], mesh: fd.MeshGeometry, meanings: Mapping[Terminal, Expr]
) -> tuple[list[Equation], dict[Terminal, fd.Constant]]:
    """The equations, and for each control the unit that its copy is in. A displacement is read as its `meanings`."""
    real = fd.FunctionSpace(mesh, "R", 0)
    units = {control: fd.Constant(1.0) for control in controls}
    equations = []
    for control in controls:
        name = f"{name_of(control)} (scaled)"
        if is_uniform(control) and not control.ufl_shape and not is_elsewhere(control, mesh):
            equations.append(assignment(fd.Function(real, name=name), control / units[control]))
        elif isinstance(control, fd.Function) and not is_elsewhere(control, mesh):
            state = fd.Function(control.function_space(), name=name)
            equations.append(assignment(state, meanings.get(control, control) / units[control], ITERATIVE))
    return equations or [assignment(fd.Function(real, name="nothing"), fd.Constant(0.0))], units
