"""What the report's pictures show of a problem, as plain arrays on the first rank."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.api.problem import Problem
from fdrom.base import Array
from fdrom.models.full.point import FullPoint
from fdrom.runs.boundary_faces import drawn_corners, is_outer
from fdrom.runs.picture_settings import DRAWING
from fdrom.runs.statistics import Named
from fdrom.statement.dependence import is_uniform
from fdrom.statement.names import is_drawn, named_fields
from fdrom.statement.spaces import discontinuous, has_cell_values
from fdrom.statement.transfers import seen_on


class Scene(NamedTuple):
    """`tiles` are the cells, or a solid's outer faces, as (tile, corner, axis). `start` has them before they moved.

    Each field has a value at each corner.
    """

    tiles: Array
    start: Array | None
    states: list[tuple[str, Array]]
    controls: list[tuple[str, Array]]
    posterior: list[tuple[str, Array]]


def at_corners(problem: Problem, expression: Expr) -> Array:
    """Its components at the corners of this rank's cells, as (cell, corner, component)."""
    parts = [expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)]
    space = fd.VectorFunctionSpace(problem.mesh, discontinuous(problem.mesh, 1).ufl_element(), dim=len(parts))
    function = fd.Function(space).interpolate(ufl.as_vector(parts))
    layout = problem.forms.layout_of(function)
    values = layout.read_ghosted(function)[problem.forms.entities("cell").dofs(layout)]
    return values.reshape(len(values), values.shape[1] // len(parts), len(parts))


def scene_of(problem: Problem, point: FullPoint, states: Named, posterior: Named) -> Scene | None:
    """All ranks call it, with the point installed. `states` and `posterior` are the functions to show as those."""
    position = fd.SpatialCoordinate(problem.mesh)
    dimension = problem.mesh.topological_dimension
    cells = at_corners(problem, position)
    corners = drawn_corners(cells.shape[1], dimension)
    visible = is_outer(cells[:, corners]) if dimension == 3 else np.ones((len(cells), 1), bool)

    def gathered(values: Array) -> Array:
        return np.concatenate(problem.comm.gather(values[:, corners][visible]) or [values[:0, corners[0]]])

    tiles = gathered(cells)
    kept = is_outer(tiles) if dimension == 3 else slice(None)  # where two ranks meet, each has found a face

    def fields(named: Named) -> list[tuple[str, Array]]:
        found = [one for name, function in named for one in _scalars(problem, name, function)][: DRAWING.most_fields]
        return [(name, gathered(values)[kept]) for name, values in found]

    pairs = zip(problem.control_names, problem.controls, strict=True)
    controls = fields([(name, control.coefficient) for name, control in pairs if is_drawn(control, problem.mesh)])
    shown = fields(states)
    uncertain = fields(posterior)
    start = None
    if problem.moves_its_mesh:
        try:
            point.system.install(point.u, point.system.controls.start)
            start = gathered(at_corners(problem, position))[kept]
        finally:
            point.system.install(point.u, point.x)
    return None if problem.comm.rank else Scene(tiles[kept], start, shown, controls, uncertain)


def _scalars(problem: Problem, name: str, function: fd.Function) -> list[tuple[str, Array]]:
    """A vector in space or a tensor gives its length, and any other vector its components."""
    scalars = []
    for label, field in named_fields(name, function):
        if is_uniform(field) or not has_cell_values(field.function_space()):
            continue
        values = at_corners(problem, seen_on(problem.mesh, field))
        if values.shape[2] == 1:
            scalars.append((label, values[..., 0]))
        elif set(field.ufl_shape) == {problem.mesh.geometric_dimension}:
            scalars.append((f"|{label}|", np.linalg.norm(values, axis=2)))
        else:
            scalars += [(f"{label}[{i}]", values[..., i]) for i in range(values.shape[2])]
    return scalars
