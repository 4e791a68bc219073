"""Periodic meshes. Their coordinates are discontinuous: neighbours across a *seam* lie a period apart."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.base import Array
from fdrom.base.rounding import HALF_PRECISION
from fdrom.statement.spaces import Space, is_broken


def has_seams(mesh: fd.MeshGeometry) -> bool:
    return is_broken(mesh.coordinates.function_space())


def continuous_vectors(mesh: fd.MeshGeometry) -> Space:
    """The coordinates' space, or one of its degree that is continuous across the seams."""
    space = mesh.coordinates.function_space()
    return fd.VectorFunctionSpace(mesh, "CG", int(np.max(space.ufl_element().degree()))) if has_seams(mesh) else space


def periodic_axes(mesh: fd.MeshGeometry) -> Array:
    """Whether the mesh is periodic along each axis."""
    if not has_seams(mesh):
        return np.zeros(mesh.geometric_dimension, bool)
    x = fd.SpatialCoordinate(mesh)
    return np.diag(_jump_products(x, x, mesh)) > HALF_PRECISION**2 * fd.assemble(fd.avg(fd.inner(x, x)) * _facets(mesh))


def tears(displacement: Expr, mesh: fd.MeshGeometry) -> bool:
    """Whether the two sides of a seam would no longer fit. A change of the period itself keeps them whole."""
    if not has_seams(mesh):
        return False
    x = fd.SpatialCoordinate(mesh)
    stretch = _jump_products(displacement, x, mesh) @ np.linalg.pinv(_jump_products(x, x, mesh), rcond=HALF_PRECISION)
    gap = fd.jump(displacement) - fd.dot(fd.Constant(stretch), fd.jump(x))
    size = fd.assemble(fd.avg(fd.inner(displacement, displacement)) * _facets(mesh))
    return bool(fd.assemble(fd.inner(gap, gap) * _facets(mesh)) > HALF_PRECISION**2 * size)


def _facets(mesh: fd.MeshGeometry) -> ufl.Measure:
    return fd.dS_h(domain=mesh) + fd.dS_v(domain=mesh) if mesh.extruded else fd.dS(domain=mesh)


def _jump_products(a: Expr, b: Expr, mesh: fd.MeshGeometry) -> Array:
    """∫ jump(a) ⊗ jump(b) over the facets."""
    units = np.eye(mesh.geometric_dimension)
    left = fd.Constant(units[0])
    right = fd.Constant(units[0])
    form = fd.dot(left, fd.jump(a)) * fd.dot(right, fd.jump(b)) * _facets(mesh)
    products = np.zeros(units.shape)
    for i, j in np.ndindex(units.shape):
        left.assign(units[i])
        right.assign(units[j])
        products[i, j] = fd.assemble(form)
    return products
