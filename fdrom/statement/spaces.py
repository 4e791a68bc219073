"""Kinds of function space, and of mesh."""

from typing import TypeAlias

import firedrake as fd
from firedrake.mg.utils import get_level

Space: TypeAlias = fd.functionspaceimpl.WithGeometryBase
Terminal: TypeAlias = fd.Function | fd.Constant
NullBasis: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis
Marker: TypeAlias = int | str


def is_real(space: Space) -> bool:
    return space.ufl_element().family() == "Real"


def has_cell_values(space: Space) -> bool:
    """Whether its functions can be evaluated anywhere in a cell, and not only on facets or at quadrature points."""
    description = repr(space.ufl_element())
    return "Trace" not in description and "Quadrature" not in description


def discontinuous(mesh: fd.MeshGeometry, degree: int, *, vector: bool = False) -> Space:
    """The space with evenly spaced nodes in each cell, under the name that the cell's shape expects."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    return (fd.VectorFunctionSpace if vector else fd.FunctionSpace)(mesh, family, degree, variant="equispaced")


def coarser_meshes(mesh: fd.MeshGeometry) -> list[fd.MeshGeometry]:
    """Those below a mesh in its hierarchy, from the finest down."""
    hierarchy, level = get_level(mesh)
    if hierarchy is None:
        return []
    return list(hierarchy._meshes[: int(level * hierarchy.refinements_per_level)])[::-1]


# What each kind of integral runs over. Horizontal facets of an extruded mesh are reached through their cells.
SUPPORTS = dict.fromkeys(("cell", "exterior_facet_top", "exterior_facet_bottom", "interior_facet_horiz"), "cell")
SUPPORTS |= {kind + ending: kind for kind in ("exterior_facet", "interior_facet") for ending in ("", "_vert")}
