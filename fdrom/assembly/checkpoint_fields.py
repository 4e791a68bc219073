"""Fields in a form that does not depend on how the mesh is partitioned: values at points."""

from typing import Any

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from fdrom.backend.spaces import embedding_element, owned_nodes
from fdrom.base import Array
from fdrom.base.rounding import TINY
from fdrom.statement.spaces import Space, discontinuous, is_pointwise, is_real, scalar_element

SAME_POINT = 1e-9  # of the coordinates: above the error of a mesh motion, and below any cell's size


class PortableField:
    """One field's values at this rank's `points`, which are on the mesh as it stood when this was made.

    A field whose entries are not point values, and so depend on the orientation of facets, goes through the
    discontinuous space that contains it. There a point is a node and its cell's centre, as nodes may coincide.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.points = np.zeros((1, 1))
        self._embedded: Any = None
        self.is_pointwise = is_real(space) or is_pointwise(space.ufl_element())
        try:
            self.points = self.points if is_real(space) else self._locate()
        except Exception:
            # Firedrake cannot interpolate every element. Such a field keeps its entries, for this partition alone.
            comm = space.mesh().comm
            count = owned_nodes(space)
            self._embedded = None
            self.is_pointwise = False
            self.points = np.column_stack([np.arange(count), np.full((count, 2), [comm.rank, comm.size])]).astype(float)

    def _locate(self) -> Array:
        mesh = self.space.mesh()
        element = self.space.ufl_element()
        if not self.is_pointwise:
            element = embedding_element(self.space)
            self._embedded = fd.Function(fd.FunctionSpace(mesh, element))
            _transferred(self._embedded, fd.Function(self.space))
            _transferred(fd.Function(self.space), self._embedded)
        scalar = scalar_element(element)
        place = fd.SpatialCoordinate(mesh)
        if scalar.sobolev_space == fd.L2 and element.family() != "Crouzeix-Raviart":
            place = fd.as_vector([*place, *fd.Function(discontinuous(mesh, 0, vector=True)).interpolate(place)])
        nodes = fd.Function(fd.VectorFunctionSpace(mesh, scalar, dim=len(place)))
        # A node on a periodic seam has two places; every partition agrees on the smaller.
        nodes.assign(np.finfo(float).max).interpolate(place, access=fd.MIN)
        return nodes.dat.data_ro.reshape(-1, len(place)).copy()

    @property
    def width(self) -> int:
        return (self.space if self._embedded is None else self._embedded.function_space()).block_size

    def values(self, function: fd.Function) -> Array:
        source = function if self._embedded is None else _transferred(function, self._embedded)
        return source.dat.data_ro.reshape(len(self.points), self.width).copy()

    def assign(self, function: fd.Function, values: Array) -> None:
        target = function if self._embedded is None else self._embedded
        target.dat.data_wo[...] = values.reshape(target.dat.data_ro.shape)
        if self._embedded is not None:
            _transferred(self._embedded, function)


def _transferred(source: fd.Function, target: fd.Function) -> fd.Function:
    try:
        return target.interpolate(source)
    except NotImplementedError:
        return target.project(source)


def matches(own: Array, stored: Array) -> tuple[Array, Array]:
    """The rows of `own` and of `stored` that are the same points."""
    if np.array_equal(own, stored):
        return np.arange(len(own)), np.arange(len(own))
    if not (len(own) and len(stored)) or own.shape[1] != stored.shape[1]:
        return np.zeros(0, int), np.zeros(0, int)
    radius = SAME_POINT * np.abs(stored).max() + TINY
    distances, rows = KDTree(stored).query(own, distance_upper_bound=radius)
    return np.flatnonzero(np.isfinite(distances)), rows[np.isfinite(distances)]
