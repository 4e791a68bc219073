"""Kinds of function space, and of mesh."""

from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.backend.spaces import Space as Space

Terminal: TypeAlias = fd.Function | fd.Constant
NullBasis: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis
Marker: TypeAlias = int | str

POINTWISE = {"Lagrange", "Q", "Discontinuous Lagrange", "DQ", "Crouzeix-Raviart"}
POINT_FAMILIES = ("Quadrature", "Boundary Quadrature")


def is_real(space: Space) -> bool:
    return space.ufl_element().family() == "Real"


def is_pointwise(element: ufl.AbstractFiniteElement) -> bool:
    factors = getattr(element, "factor_elements", None) or element.sub_elements
    if factors:
        return all(map(is_pointwise, factors))
    return element.family() in POINTWISE and element.variant() in (None, "spectral", "equispaced")


def is_broken(space: Space) -> bool:
    """Whether its functions may jump between cells, in any direction of an extruded mesh."""
    element = space.ufl_element()
    factors = getattr(element.sub_elements[0] if element.sub_elements else element, "factor_elements", [element])
    return any(factor not in ufl.H1 for factor in factors)


def has_cell_values(space: Space) -> bool:
    """Whether its functions can be evaluated anywhere in a cell, and not only on facets or at quadrature points."""
    description = repr(space.ufl_element())
    return "Trace" not in description and "Quadrature" not in description


def tensor_of(entries: list[Expr], shape: tuple[int, ...]) -> Expr:
    return ufl.as_tensor(np.fromiter(entries, object).reshape(shape).tolist()) if shape else entries[0]


def joined(parts: list[Expr]) -> Expr:
    """The expression in a mixed space that has these fields."""
    if len(parts) == 1:
        return parts[0]
    return ufl.as_vector([piece[index] for piece in parts for index in np.ndindex(piece.ufl_shape)])


def by_field(expression: Expr, space: Space) -> list[Expr]:
    """The inverse of `joined`."""
    if len(space.subspaces) == 1:
        return [expression]
    entries = iter(expression)
    return [tensor_of([next(entries) for _ in range(own.value_size)], own.value_shape) for own in space.subspaces]


def in_field(part: Expr, whole: fd.Function, field: int) -> Expr:
    """An expression shaped like `whole`, with `part` in one field and zero in the others."""
    return joined([part if number == field else ufl.zero(*f.ufl_shape) for number, f in enumerate(whole.subfunctions)])


def discontinuous(mesh: fd.MeshGeometry, degree: int, *, vector: bool = False) -> Space:
    """The space with evenly spaced nodes in each cell, under the name that the cell's shape expects."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    return (fd.VectorFunctionSpace if vector else fd.FunctionSpace)(mesh, family, degree, variant="equispaced")


def scalar_element(element: ufl.AbstractFiniteElement) -> ufl.AbstractFiniteElement:
    """That of each component of a vector or tensor element."""
    return element.sub_elements[0] if element.reference_value_shape else element


def with_shape(space: Space, shape: tuple[int, ...]) -> Space:
    """The space with the same nodes, for values of this shape."""
    mesh = space.mesh()
    scalar = scalar_element(space.ufl_element())
    if len(shape) > 1:
        return fd.TensorFunctionSpace(mesh, scalar, shape=shape)
    return fd.VectorFunctionSpace(mesh, scalar, dim=shape[0]) if shape else fd.FunctionSpace(mesh, scalar)


# What each kind of integral runs over. Points, and an extruded mesh's horizontal facets, are reached through cells.
SUPPORTS = dict.fromkeys(
    ("cell", "point", "exterior_facet_top", "exterior_facet_bottom", "interior_facet_horiz"), "cell"
)
SUPPORTS |= {kind + ending: kind for kind in ("exterior_facet", "interior_facet") for ending in ("", "_vert")}


def mesh_of(function: fd.Function) -> fd.MeshGeometry:
    return function.function_space().subspaces[0].mesh()


def is_elsewhere(terminal: Terminal, mesh: fd.MeshGeometry) -> bool:
    """Whether any of its fields lives on points, or on another mesh."""
    return isinstance(terminal, fd.Function) and any(s.mesh() is not mesh for s in terminal.function_space().subspaces)


def name_of(terminal: Terminal) -> str:
    return str(terminal.name if isinstance(terminal, fd.Constant) else terminal.name())
