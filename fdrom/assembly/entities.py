"""The cells or facets that an integral runs over, and the degrees of freedom that each reads."""

from dataclasses import dataclass, field
from typing import Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyop2 import op2

from fdrom.assembly.layout import Layout
from fdrom.base import Array
from fdrom.statement.spaces import SUPPORTS, Marker, Space, is_real


@dataclass(eq=False)
class Entities:
    """Some of this rank's own cells or facets, each as its number in the base mesh and its layer.

    Of the kind "point", they are the cells that hold points, and `points` numbers those. `owner` is the equation in
    whose sample they count.
    """

    mesh: fd.MeshGeometry
    kind: str
    base: Array
    layer: Array
    points: Array | None = None
    owner: int = 0
    _dofs: dict[tuple[Layout, int], Array] = field(default_factory=dict)

    @classmethod
    def of(cls, mesh: fd.MeshGeometry, kind: str, subdomains: tuple[Marker, ...], named: tuple[int, ...] = ()) -> Self:
        """The entities in `subdomains`, where "otherwise" means in none of those `named`."""
        sets = [mesh.measure_set(kind, name, {kind: named} if named else {}) for name in subdomains]
        base = np.concatenate([s.owned_indices if isinstance(s, op2.Subset) else np.arange(s.size) for s in sets])
        count = mesh.layers - 1 if mesh.extruded else 1
        layers = {
            "exterior_facet_bottom": np.array([0]),
            "exterior_facet_top": np.array([count - 1]),
            "interior_facet_horiz": np.arange(count if mesh.extruded_periodic else count - 1),
        }.get(kind, np.arange(count))
        return cls(mesh, kind, np.repeat(base, len(layers)), np.tile(layers, len(base)))

    @classmethod
    def at_points(cls, points: fd.MeshGeometry) -> Self:
        mesh, numbers = points._parent_mesh, np.arange(points.cell_set.size)
        if mesh.extruded:
            base, layer = points.cell_parent_base_cell_list[numbers], points.cell_parent_extrusion_height_list[numbers]
        else:
            base, layer = points.cell_parent_cell_list[numbers], 0 * numbers
        return cls(mesh, "point", base, layer, numbers)

    def __len__(self) -> int:
        return len(self.base)

    @property
    def sides(self) -> int:
        return 2 if self.kind.startswith("interior") else 1

    def select(self, chosen: Array) -> "Entities":
        points = None if self.points is None else self.points[chosen]
        return Entities(self.mesh, self.kind, self.base[chosen], self.layer[chosen], points, self.owner)

    def cells(self, layout: Layout) -> Array:
        """For each side of each entity, the place of its cell's weight. `layout` has a field for each equation."""
        return self.dofs(layout, self.owner)

    def dofs(self, layout: Layout, index: int = 0) -> Array:
        """For each entity, the ghosted entries of one field in a kernel's order: one side, then the other."""
        if (layout, index) not in self._dofs:
            space = layout.fields[index]
            nodes = np.zeros((len(self), self.sides), int) if is_real(space) else self._nodes(space)
            entries = nodes[:, :, None] * space.block_size + np.arange(space.block_size)
            entries = entries.reshape(len(self), nodes.shape[1] * space.block_size)
            self._dofs[layout, index] = np.ascontiguousarray(layout.places[index][entries], dtype=PETSc.IntType)
        return self._dofs[layout, index]

    def _nodes(self, space: Space) -> Array:
        table = getattr(space, f"{SUPPORTS[self.kind]}_node_map")()
        bottom = table.values_with_halo[self.base]
        if not self.mesh.extruded:
            return bottom
        layers = [self.layer, self.layer + 1] if self.kind == "interior_facet_horiz" else [self.layer]
        return np.hstack([bottom + table.offset * self._climb(table, layer[:, None]) for layer in layers])

    def _climb(self, table: op2.Map, layer: Array) -> Array:
        if not self.mesh.extruded_periodic:
            return layer
        count = self.mesh.layers - 1
        quotient = 0 if table.offset_quotient is None else table.offset_quotient
        return (layer + quotient) % count - quotient % count

    def topology(self, name: str) -> Array:
        """Each entity's local facet number ("facet") or orientation ("orientation")."""
        if SUPPORTS[self.kind] == "cell":
            data = self.mesh.local_cell_orientation_dat
        else:
            facets = getattr(self.mesh, f"{SUPPORTS[self.kind]}s")
            data = facets.local_facet_dat if name == "facet" else facets.local_facet_orientation_dat
        # These are rank-local by nature, and the public accessor would exchange halos.
        return np.ascontiguousarray(data._data[self.base])
