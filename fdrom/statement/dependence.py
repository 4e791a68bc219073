"""Finds what an expression depends on. It reads the expression itself, as a derivative may be zero by accident."""

from typing import Any

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from fdrom.backend.coefficients import storage
from fdrom.backend.spaces import has_pointwise_dual_basis, is_physically_mapped
from fdrom.statement.spaces import Space, Terminal, is_real

# The geometry whose shape derivative UFL knows. It takes that of sizes, such as CellDiameter, to be zero.
JACOBIANS = (classes.Jacobian, classes.JacobianDeterminant, classes.JacobianInverse)
DIFFERENTIABLE = (classes.SpatialCoordinate, classes.FacetNormal, classes.CellNormal, *JACOBIANS)
AVERAGES = (classes.CellAvg, classes.FacetAvg)


def terminals(expression: Expr) -> list[Terminal]:
    """The functions and constants in a form or an expression."""
    return [*extract_coefficients(expression), *sorted(extract_type(expression, fd.Constant), key=fd.Constant.count)]


def smooth_terminals(expression: Expr) -> set[Terminal]:
    """Those of `terminals` that stand somewhere outside the tests of conditionals, and so have a derivative."""
    roots = [i.integrand() for i in expression.integrals()] if isinstance(expression, ufl.Form) else [expression]
    seen: dict[int, Any] = {}
    while roots:
        node = roots.pop()
        if id(node) not in seen and not isinstance(node, classes.Condition):
            seen[id(node)] = node
            roots += node.ufl_operands
    return {node for node in seen.values() if isinstance(node, fd.Function | fd.Constant)}


def is_uniform(terminal: Terminal) -> bool:
    """Whether a coefficient has the same value everywhere."""
    return isinstance(terminal, fd.Constant) or is_real(terminal.function_space())


def is_nonlinear(residual: ufl.Form, state: fd.Function) -> bool:
    return state in ufl.algorithms.expand_derivatives(fd.derivative(residual, state)).coefficients()


def hides_geometry(form: ufl.Form) -> bool:
    """Whether a form depends on the coordinates in a way that UFL's shape derivative does not see."""
    spaces = [space for f in (*form.coefficients(), *form.arguments()) for space in f.function_space().subspaces]
    found = extract_type(form, (classes.GeometricQuantity, *AVERAGES))
    return any(map(_is_physically_mapped, spaces)) or any(not isinstance(node, DIFFERENTIABLE) for node in found)


def reads_cells(expression: Expr, target: Space) -> bool:
    """Whether an expression's interpolant in `target` depends on the cells' shapes, and not only on the nodes."""
    spaces = [space for f in extract_coefficients(expression) for space in f.function_space().subspaces]
    if not all(map(_has_plain_values, [target, *spaces])) or not has_pointwise_dual_basis(target):
        return True
    kinds = (classes.GeometricQuantity, classes.CompoundDerivative, *AVERAGES)
    nodes = unique_pre_traversal(expression)
    return any(isinstance(node, kinds) and not isinstance(node, classes.SpatialCoordinate) for node in nodes)


def reads_position(expression: Expr, mesh: fd.MeshGeometry) -> bool:
    reads_nodes = any(storage(function) & storage(mesh.coordinates) for function in extract_coefficients(expression))
    return reads_nodes or bool(extract_type(expression, classes.SpatialCoordinate))


def expression_signature(expression: Expr, mesh: fd.MeshGeometry) -> str:
    """The same in every process for an expression that is written the same way."""
    return (ufl.inner(expression, expression) * ufl.dx(domain=mesh)).signature()


def _is_physically_mapped(space: Space) -> bool:
    return not is_real(space) and is_physically_mapped(space)


def _has_plain_values(space: Space) -> bool:
    return space.ufl_element().mapping() in ("identity", "symmetries") and not _is_physically_mapped(space)
