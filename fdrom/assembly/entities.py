"""The cells or facets that an integral runs over, and the degrees of freedom that each reads."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fdrom.assembly.dof_layout import Layout
from fdrom.backend import meshes
from fdrom.backend.spaces import node_table
from fdrom.base import Array
from fdrom.statement.points import is_points
from fdrom.statement.spaces import SUPPORTS, Marker, Space, is_real


@dataclass(eq=False)
class Entities:
    """Some of this rank's own cells or facets, each as its number in the base mesh and its layer.

    Of the kind "point", they are the cells that hold points, and `points` numbers those. `owner` is the equation in
    whose sample they count. `given` has arrays with a row for each that their own mesh cannot supply: the tables of
    another mesh's fields, by their layout and number, and the weights of those.
    """

    mesh: fd.MeshGeometry
    kind: str
    base: Array
    layer: Array
    points: Array | None = None
    owner: int = 0
    given: dict[Hashable, Array] = field(default_factory=dict)
    _dofs: dict[tuple[Layout, int], Array] = field(default_factory=dict)

    @classmethod
    def of(cls, mesh: fd.MeshGeometry, kind: str, subdomains: tuple[Marker, ...], named: tuple[int, ...] = ()) -> Self:
        """The entities in `subdomains`, where "otherwise" means in none of those `named`."""
        base = np.concatenate([meshes.owned_entities(mesh, kind, name, named) for name in subdomains])
        count = mesh.layers - 1 if mesh.extruded else 1
        layers = {
            "exterior_facet_bottom": np.array([0]),
            "exterior_facet_top": np.array([count - 1]),
            "interior_facet_horiz": np.arange(count if mesh.extruded_periodic else count - 1),
        }.get(kind, np.arange(count))
        return cls(mesh, kind, np.repeat(base, len(layers)), np.tile(layers, len(base)))

    @classmethod
    def at_points(cls, points: fd.MeshGeometry) -> Self:
        base, layer = meshes.parent_cells(points)
        return cls(meshes.parent_mesh(points), "point", base, layer, np.arange(len(base)))

    def __len__(self) -> int:
        return len(self.base)

    @property
    def sides(self) -> int:
        return 2 if self.kind.startswith("interior") else 1

    def select(self, chosen: Array) -> "Entities":
        points = None if self.points is None else self.points[chosen]
        given = {key: rows[chosen] for key, rows in self.given.items()}
        return Entities(self.mesh, self.kind, self.base[chosen], self.layer[chosen], points, self.owner, given)

    def reaches(self, layout: Layout, index: int) -> bool:
        """Whether they have a table for this field."""
        return layout.fields[index].mesh() is self.mesh or (layout, index) in self.given

    def centres(self, coordinates: Layout) -> Array:
        nodes = coordinates.read_ghosted(self.mesh.coordinates)[self.dofs(coordinates)]
        dimension = self.mesh.geometric_dimension
        return nodes.reshape(len(nodes), nodes.shape[1] // dimension, dimension).mean(axis=1)

    def cells(self, layout: Layout) -> Array:
        """For each side of each entity, the place of its cell's weight. `layout` has a field for each equation."""
        return self.dofs(layout, self.owner)

    def dofs(self, layout: Layout, index: int = 0) -> Array:
        """For each entity, the ghosted entries of one field in a kernel's order: one side, then the other."""
        if (layout, index) in self.given:
            return self.given[layout, index]
        if (layout, index) not in self._dofs:
            space = layout.fields[index]
            nodes = np.zeros((len(self), self.sides), int) if is_real(space) else self._nodes(space)
            entries = nodes[:, :, None] * space.block_size + np.arange(space.block_size)
            entries = entries.reshape(len(self), nodes.shape[1] * space.block_size)
            self._dofs[layout, index] = np.ascontiguousarray(layout.places[index][entries], dtype=PETSc.IntType)
        return self._dofs[layout, index]

    def _nodes(self, space: Space) -> Array:
        if self.points is not None and is_points(space.mesh()):
            return self.points[:, None]
        layers = [self.layer, self.layer + 1] if self.kind == "interior_facet_horiz" else [self.layer]
        return node_table(self.mesh, space, SUPPORTS[self.kind], self.base, layers)

    def own_numbers(self, name: str, index: int) -> Array:
        """Each entity's local facet number ("facet"), its orientation ("orientation"), or what is `given`."""
        if (name, index) in self.given:
            return self.given[name, index]
        read = meshes.facet_numbers if name == "facet" else meshes.orientations
        return np.ascontiguousarray(read(self.mesh, SUPPORTS[self.kind])[self.base])
