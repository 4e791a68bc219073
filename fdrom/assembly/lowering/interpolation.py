"""Interpolation as an equation, so that it has derivatives, a basis and a sample like any other."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.backend.spaces import rule_at_nodes
from fdrom.statement.equations import Equation
from fdrom.statement.spaces import Space, discontinuous, is_pointwise


def is_nodal(space: Space) -> bool:
    """Whether each entry of a function is its value at a point."""
    element = space.ufl_element()
    return len(space.subspaces) == 1 and (is_pointwise(element) or element.family() == "Quadrature")


def interpolation(expression: Expr, state: fd.Function, name: str | None = None) -> Equation:
    """An equation whose residual is, entry by entry, `state` less the interpolant of `expression`.

    It is an integral with a unit weight at each node of a space that `is_nodal`.
    """
    space = state.function_space()
    mesh = space.mesh()
    element = space.ufl_element()
    scalars = fd.FunctionSpace(mesh, element.sub_elements[0] if element.reference_value_shape else element)
    rule = rule_at_nodes(scalars)
    difference = ufl.inner(state - expression, fd.TestFunction(space)) / abs(fd.JacobianDeterminant(mesh))
    residual = _in_one_cell(scalars) * difference * fd.dx(domain=mesh, scheme=rule, degree=element.degree())
    return Equation(residual, state, name=name)


def _in_one_cell(space: Space) -> Expr:
    """One in the cell from which Firedrake takes a node's value, and zero in the node's other cells."""
    cell = fd.Function(discontinuous(space.mesh(), 0))
    count = len(cell.dat.data_ro)
    cell.dat.data_wo[:] = np.arange(count) + space.mesh().comm.scan(count) - count
    return ufl.conditional(abs(fd.Function(space).interpolate(cell) - cell) < 0.5, 1, 0)
