"""Geometric multigrid on a mesh that moves.

Firedrake transfers between levels by locating one mesh's nodes in the other's cells, and aborts the process when a node
is far from its cell. So every transfer is made with all levels back at their first coordinates, where they are nested.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd

from fdrom.backend.meshes import coarser_meshes, swap_node_locations
from fdrom.base import Array

_first_coordinates: WeakKeyDictionary[fd.MeshGeometry, list[Array]] = WeakKeyDictionary()


def remember_levels(mesh: fd.MeshGeometry) -> None:
    """To be called before the mesh first moves."""
    if (coarser := coarser_meshes(mesh)) and mesh not in _first_coordinates:
        _first_coordinates[mesh] = [level.coordinates.dat.data_ro.copy() for level in (mesh, *coarser)]


class MovingLevels(fd.TransferManager):
    def __init__(self, mesh: fd.MeshGeometry) -> None:
        super().__init__(mat_type="aij")
        self.levels = [mesh, *coarser_meshes(mesh)]
        self._first = _first_coordinates[mesh]
        self._node_locations: list[Any] = [None] * len(self.levels)  # at the first coordinates
        self._is_unmoved = False

    def follow(self) -> None:
        """Move the coarser meshes as the finest has moved."""
        moves = [fd.Function(level.coordinates.function_space()) for level in self.levels]
        moves[0].dat.data_wo[...] = self.levels[0].coordinates.dat.data_ro - self._first[0]
        with self._unmoved():
            for fine, coarse in zip(moves, moves[1:], strict=False):
                fd.inject(fine, coarse)
        for level, first, move in list(zip(self.levels, self._first, moves, strict=True))[1:]:
            level.coordinates.dat.data_wo[...] = first + move.dat.data_ro

    def op(self, source: fd.Function, target: fd.Function, transfer_op: Any) -> None:
        # A form may read the coordinates as a function, and it is their present values that are wanted.
        if source is self.levels[0].coordinates:
            source = source.copy(deepcopy=True)
        with self._unmoved():
            super().op(source, target, transfer_op)

    def restrict(self, source: fd.Function, target: fd.Function) -> None:
        with self._unmoved():
            super().restrict(source, target)

    @contextmanager
    def _unmoved(self) -> Iterator[None]:
        if self._is_unmoved:
            yield
            return
        present = [level.coordinates.dat.data_ro.copy() for level in self.levels]
        self._place(self._first, self._node_locations)
        self._is_unmoved = True
        try:
            yield
        finally:
            self._is_unmoved = False
            self._node_locations = self._place(present, [None] * len(self.levels))

    def _place(self, coordinates: list[Array], node_locations: list[Any]) -> list[Any]:
        """Returns the node locations that belong to the coordinates before."""
        for level, values in zip(self.levels, coordinates, strict=True):
            level.coordinates.dat.data_wo[...] = values
        return [swap_node_locations(level, own) for level, own in zip(self.levels, node_locations, strict=True)]
