"""Sums over a space's nodes, written as integrals. They then have derivatives and a sample like any other."""

import firedrake as fd
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from fdrom.backend.spaces import rule_at_nodes
from fdrom.base import InputError, numbered
from fdrom.statement.spaces import Space, discontinuous, is_pointwise, with_shape


def is_nodal(space: Space) -> bool:
    """Whether each entry of a function is its value at a point."""
    element = space.ufl_element()
    has_nodes = is_pointwise(element) or element.family() in ("Quadrature", "Kong-Mulder-Veldhuizen")
    return len(space.subspaces) == 1 and has_nodes


@no_annotations
def over_nodes(expression: Expr, space: Space) -> ufl.Form:
    """The sum of a scalar's values at the nodes of a space that `is_nodal`."""
    mesh = space.mesh()
    scalars = with_shape(space, ())
    measure = fd.dx(domain=mesh, scheme=rule_at_nodes(scalars), degree=space.ufl_element().degree())
    return _in_one_cell(scalars) * (expression / abs(fd.JacobianDeterminant(mesh))) * measure


def _in_one_cell(space: Space) -> Expr:
    """One in the cell from which Firedrake takes a node's value, and zero in the node's other cells."""
    cell = fd.Function(discontinuous(space.mesh(), 0))
    cell.dat.data_wo[:] = numbered(space.mesh().comm, len(cell.dat.data_ro))
    return ufl.conditional(abs(fd.Function(space).interpolate(cell) - cell) < 0.5, 1, 0)


def entry_by_entry(entries: fd.Function) -> ufl.Form:
    """The form that assembles to a function's own entries."""
    space = entries.function_space()
    if not all(map(is_nodal, space.subspaces)):
        raise InputError(
            "a cofunction in a residual needs a space whose entries are values at nodes, such as Lagrange's; write"
            " inner(cofunction.riesz_representation(), v) * dx in its place"
        )
    pairs = zip(fd.split(entries), fd.TestFunctions(space), space.subspaces, strict=True)
    return sum(over_nodes(ufl.inner(values, test), field) for values, test, field in pairs)


def of_integrals(residual: ufl.BaseForm) -> ufl.BaseForm:
    """With a form in the place of each cofunction. It shares the cofunction's memory, and so follows its changes."""
    if isinstance(residual, fd.Cofunction):
        space = residual.function_space().dual()
        return entry_by_entry(fd.Function(space, val=residual.dat, name=residual.name()))
    if not isinstance(residual, ufl.FormSum):
        return residual
    forms = [of_integrals(component) for component in residual.components()]
    return sum(weight * form for weight, form in zip(residual.weights(), forms, strict=True))
