"""A shape whose every boundary node moves."""

import math

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from fdrom.base import Array, InputError, anywhere
from fdrom.base.hints import called_as
from fdrom.base.rounding import HALF_PRECISION
from fdrom.statement.controls import DISTORTION, Control, checked_distortion, is_above
from fdrom.statement.shape.periodic import has_seams
from fdrom.statement.shape.tolerances import SHAPES
from fdrom.statement.spaces import Marker
from fdrom.statement.surfaces import (
    EVERYWHERE,
    Boundary,
    ends,
    extent,
    markers,
    moving_and_held,
    other_markers,
    resolution,
    width,
)


class FreeShape(Control):
    """Every node of `boundary` moves, those of `fixed` stay, and the interior follows. Both are markers or lists.

    A marker may be on inner facets, such as those between two materials. One in neither list keeps its shape. If it
    meets the moving one and is normal to an axis, as a plane of symmetry is, its nodes slide along it; otherwise they
    stay.

    The unknowns are forces on the moving nodes, which deform the mesh as an elastic body. They start at zero, and the
    optimum is left in the mesh's coordinates. No cell's distortion may pass `distortion`. That is 1 for a cell that
    keeps its shape, and (r + 1/r) / 2 for a plane one that is stretched r times more in one direction than in another.

    The objective hardly cares where nodes lie along the boundary. To settle that, the cells' mean distortion is added
    to it, times `regularization` and the objective's typical change. Reported objectives are without that term.
    """

    @called_as("fdrom.FreeShape(mesh, marker, fixed=other_markers)")
    def __init__(
        self,
        mesh: fd.MeshGeometry,
        boundary: Boundary,
        *,
        fixed: Boundary = (),
        name: str = "shape",
        distortion: float = DISTORTION,
        regularization: float = 3e-3,
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise InputError(f"a FreeShape needs a mesh, not {type(mesh).__name__}")
        if not 1 < mesh.topological_dimension == mesh.geometric_dimension or has_seams(mesh):
            raise InputError("a FreeShape needs a plane or solid mesh that is not periodic; use a ShapeControl")
        super().__init__(mesh.coordinates, name=name, norm="H1")
        self.mesh = mesh
        self.distortion = checked_distortion(distortion)
        if not (regularization == 0 or is_above(regularization, 0)) or regularization == math.inf:
            raise InputError(f"regularization must be zero or a positive number, not {regularization!r}")
        self.regularization = float(regularization)
        self.boundary, self.fixed = moving_and_held(mesh, boundary, fixed)
        if both := [marker for marker in self.fixed if marker in self.boundary]:
            raise InputError(f"the boundary {both[0]} cannot both move and be fixed")
        is_moving = self._nodes(*self.boundary)
        # For each of this rank's own nodes and each axis.
        self.is_held = self._held(is_moving)
        self.is_pushed = is_moving[:, None] & ~self.is_held
        if not anywhere(mesh.comm, self.is_pushed.any()):
            raise InputError("no node of the shape can move, as each is on a boundary that stays")

    @no_annotations
    def _nodes(self, *names: Marker) -> Array:
        marks = fd.Function(self.coefficient.function_space())
        for name in names:
            fd.DirichletBC(marks.function_space(), 0, name).set(marks, 1.0)
        return marks.dat.data_ro[:, 0] > 0

    def _held(self, is_moving: Array) -> Array:
        mesh = self.mesh
        points = self.coefficient.dat.data_ro
        flat = HALF_PRECISION * width(mesh) + SHAPES.roundings * resolution(mesh)
        others = other_markers(mesh, self.boundary)
        unmarked = self._nodes(EVERYWHERE, *ends(mesh)) & ~is_moving
        held = np.zeros(points.shape, bool)
        for marker in markers(mesh):
            nodes = self._nodes(marker)
            unmarked &= ~nodes
            if marker in others:
                least, most = extent(mesh.comm, points[nodes])
                is_normal = most - least <= flat
                slides = anywhere(mesh.comm, (nodes & is_moving).any()) and is_normal.any()
                held[nodes] |= is_normal if slides else True
        return held | (unmarked | self._nodes(*self.fixed))[:, None]
