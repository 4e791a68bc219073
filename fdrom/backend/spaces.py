"""A function space's nodes, and its element as FInAT describes it."""

from typing import TypeAlias

import finat
import firedrake as fd
import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.embedding import get_embedding_dg_element

from fdrom.base import Array

Space: TypeAlias = fd.functionspaceimpl.WithGeometryBase


def owned_nodes(space: Space) -> int:
    return int(space.node_set.size)


def local_nodes(space: Space) -> int:
    """The owned ones and the ghosts."""
    return int(space.node_set.total_size)


def nodes_per_cell(space: Space) -> int:
    return int(space.cell_node_map().arity)


def node_table(mesh: fd.MeshGeometry, space: Space, support: str, base: Array, layers: list[Array]) -> Array:
    """The nodes of some entities, in a kernel's order. `support` is "cell", "exterior_facet" or "interior_facet".

    `base` numbers the entities of `mesh`; a space of orientations knows only its topology.
    On an extruded mesh, each has its nodes in one of `layers` after the other.
    """
    table = getattr(space, f"{support}_node_map")()
    bottom = table.values_with_halo[base]
    if not mesh.extruded:
        return bottom
    heights = [layer[:, None] for layer in layers]
    if mesh.extruded_periodic:
        count = mesh.layers - 1
        quotient = 0 if table.offset_quotient is None else table.offset_quotient
        heights = [(height + quotient) % count - quotient % count for height in heights]
    return np.hstack([bottom + table.offset * height for height in heights])


def is_physically_mapped(space: Space) -> bool:
    """Whether its basis depends on the cell's shape beyond a pullback, as Argyris's does. Not for an `R` space."""
    element = space.finat_element
    scalar = element.base_element if isinstance(element, finat.TensorFiniteElement) else element
    return isinstance(scalar, finat.physically_mapped.PhysicallyMappedElement)


def has_pointwise_dual_basis(space: Space) -> bool:
    """Whether interpolation into it reads only values at points."""
    return bool(space.finat_element.has_pointwise_dual_basis)


def embedding_element(space: Space) -> ufl.AbstractFiniteElement:
    """A discontinuous element whose space contains this one."""
    return get_embedding_dg_element(space.ufl_element(), space.value_shape)


class _AtNodes(QuadratureRule):
    @property
    def ufl_signature(self) -> str:
        return f"at nodes {self.point_set.points.tolist()}"


def rule_at_nodes(scalars: Space) -> QuadratureRule:
    """A measure's `scheme` with a unit weight at each node of a scalar space."""
    nodes = scalars.finat_element.dual_basis[1].points
    return _AtNodes(PointSet(nodes), np.ones(len(nodes)))
