"""`Sensors`: points of a mesh, in the user's own order on any number of ranks."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from fdrom.base import Array, InputError, anywhere
from fdrom.base.hints import called_as
from fdrom.base.parallel import joined_ranks
from fdrom.statement.points import given_numbers, listed_places, tested_at_points, values_at


class Sensors:
    """Points at which a state is read, or a source acts. `points` has a row for each, and is the same on all ranks.

    `sensors(expression)` reads at the points, and `sensors.dx` sums over them. So a misfit is
    `(sensors(u) - sensors.data(readings)) ** 2 * sensors.dx`. In a residual, `strength * sensors(v) * sensors.dx` is a
    point source. Its strength may be a control: a `Constant`, or a function from `data` with a value for each point.
    """

    @called_as("fdrom.Sensors(mesh, [(0.2, 0.5), (0.8, 0.5)])")
    @no_annotations
    def __init__(self, mesh: fd.MeshGeometry, points: Sequence[Sequence[float]] | Sequence[float] | Array) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise InputError(f"Sensors need a mesh, not {type(mesh).__name__}")
        self.points = _rows(points, mesh.geometric_dimension)
        if anywhere(mesh.comm, not np.array_equal(self.points, mesh.comm.bcast(self.points))):
            raise InputError("the sensors' points differ between the ranks; give all of them on each")
        self.mesh = fd.VertexOnlyMesh(mesh, self.points, missing_points_behaviour="ignore")
        self.dx = fd.dx(domain=self.mesh)
        self._numbers = given_numbers(self.mesh)
        outside = np.setdiff1d(np.arange(len(self)), joined_ranks(mesh.comm, self._numbers))
        if len(outside):
            places = listed_places(self.points[outside].tolist())
            raise InputError(f"{len(outside)} of the sensors' points lie outside the mesh: {places}")

    def __len__(self) -> int:
        return len(self.points)

    def __call__(self, expression: Expr) -> Expr:
        """Its values at the points, for a form over `dx`."""
        if not isinstance(expression, Expr):
            raise InputError(f"sensors read a Function or a UFL expression, not {type(expression).__name__}")
        if extract_arguments(expression):
            return tested_at_points(expression)
        return fd.interpolate(expression, values_at(self.mesh, expression.ufl_shape))

    def data(self, array: Sequence[float] | Array, name: str | None = None) -> fd.Function:
        """A function with these values: a number, a vector or a tensor for each point."""
        try:
            rows = np.array(array, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError("the sensors' data must be an array of numbers, with a row for each point") from error
        if rows.shape[:1] != (len(self),):
            raise InputError(f"the sensors' data need a row for each of {len(self)} points, not the shape {rows.shape}")
        function = fd.Function(values_at(self.mesh, rows.shape[1:]), name=name)
        function.dat.data_wo[...] = rows[self._numbers].reshape(function.dat.data_ro.shape)
        return function

    @no_annotations
    def values(self, expression: Expr) -> Array:
        """The present values of a function from `data`, or of an expression on the mesh, with a row for each point."""
        read = expression if isinstance(expression, ufl.Interpolate) else self(expression)
        rows = np.empty((len(self), *expression.ufl_shape))
        for numbers, own in self.mesh.comm.allgather((self._numbers, fd.assemble(read).dat.data_ro.copy())):
            rows[numbers] = own.reshape(len(numbers), *rows.shape[1:])
        return rows


def _rows(points: Sequence[Sequence[float]] | Sequence[float] | Array, dimension: int) -> Array:
    wanted = f"the sensors' points must be rows of {dimension} finite numbers"
    try:
        rows = np.array(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(wanted) from error
    if rows.ndim == 1 and dimension in (1, len(rows)):
        rows = rows.reshape(-1, dimension)
    if rows.shape[1:] != (dimension,) or not len(rows) or not np.isfinite(rows).all():
        raise InputError(f"{wanted}, and at least one; these have the shape {rows.shape}")
    return rows
