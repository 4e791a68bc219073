"""Measures how far a moving mesh's cells have been squeezed, and finds inverted ones."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from fdrom.backend.spaces import nodes_per_cell
from fdrom.base import Array, anywhere
from fdrom.statement.spaces import discontinuous


@dataclass(frozen=True)
class Squeeze:
    """The least and the largest ratio of a cell's size to its size at the start, and where the least is."""

    least: float
    largest: float
    place: tuple[float, ...]

    @property
    def where(self) -> str:
        return f"near ({', '.join(f'{coordinate:.4g}' for coordinate in self.place)})"


class CellSizes:
    """Compares the mesh's present coordinates with those that it had when this was made, at points all over a cell."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh = mesh
        start = fd.Function(mesh.coordinates.function_space())
        jacobian = fd.Jacobian(mesh)
        start.dat.data_wo[...] = mesh.coordinates.dat.data_ro
        self._degree = 2 * int(np.max(mesh.coordinates.ufl_element().degree())) - 1
        self._sizes = fd.Function(discontinuous(mesh, self._degree))
        signed_size = fd.det(jacobian.T * fd.grad(start) * jacobian)
        self._interpolator = fd.get_interpolator(fd.interpolate(signed_size, self._sizes.function_space()))
        self._first = self._present().copy()

    def _present(self) -> Array:
        return self._interpolator.assemble(tensor=self._sizes).dat.data_ro

    def are_inverted(self) -> bool:
        return anywhere(self.mesh.comm, not (self._present() > 0).all())

    def squeeze(self) -> Squeeze:
        comm = self.mesh.comm
        ratios = np.nan_to_num(self._present() / self._first)
        least, rank = min((ratio, rank) for rank, ratio in enumerate(comm.allgather(ratios.min(initial=np.inf))))
        corners = fd.Function(discontinuous(self.mesh, self._degree, vector=True))
        points = corners.interpolate(fd.SpatialCoordinate(self.mesh)).dat.data_ro
        place = None
        if comm.rank == rank:
            nodes = nodes_per_cell(self._sizes.function_space())
            first = ratios.argmin() // nodes * nodes  # a cell's nodes have consecutive numbers
            place = tuple(points[first : first + nodes].reshape(nodes, -1).mean(axis=0).tolist())
        return Squeeze(float(least), max(comm.allgather(ratios.max(initial=0.0))), comm.bcast(place, rank))
