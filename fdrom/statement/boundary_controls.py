"""Finds the boundaries of a field control that acts nowhere else."""

from typing import NamedTuple

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from fdrom.statement.boundary import boundary_data
from fdrom.statement.controls import Control
from fdrom.statement.dependence import AVERAGES, terminals
from fdrom.statement.priors import StatedField
from fdrom.statement.problem import Statement
from fdrom.statement.spaces import Marker, Space, Terminal, has_cell_values, is_broken, is_elsewhere, is_pointwise
from fdrom.statement.surfaces import EVERYWHERE, Markers, markers

ENDS = {"exterior_facet_bottom": "bottom", "exterior_facet_top": "top"}


class Trace(NamedTuple):
    """The control acts on these boundaries alone. With its gradient, it does so through the cells along them."""

    boundaries: Markers
    has_gradient: bool


def trace_of(problem: Statement, control: Control) -> Trace | None:
    """None if it acts inside the mesh too, or may."""
    field = control.coefficient
    mesh = problem.mesh
    space = field.function_space() if control.is_field and field is not mesh.coordinates else None
    if space is None or len(space.subspaces) > 1 or not has_cell_values(space) or is_elsewhere(field, mesh):
        return None
    own = {field, *(problem.time.previous.get(field, []) if problem.time else [])}
    if isinstance(control.prior, StatedField):
        return None
    forms = [*problem.all_forms, *([control.prior] if isinstance(control.prior, ufl.Form) else [])]
    integrals = [i for form in forms for i in form.integrals() if _holds(i.integrand(), own)]
    conditions = [c for equation in problem.equations for c in equation.bcs if _holds(boundary_data(c), own)]
    if any(not integral.integral_type().startswith("exterior_facet") for integral in integrals):
        return None
    if problem.time and any(_holds(start, own) for start in problem.time.initial.values()):
        return None
    order = max((_order(integral.integrand(), own) for integral in integrals), default=0)
    if order > 1 or not all(_reads_nodes_alone(condition, space, own) for condition in conditions):
        return None
    names = [name for i in integrals for name in _listed(ENDS.get(i.integral_type()) or i.subdomain_id())]
    names += [name for condition in conditions for name in _listed(condition.sub_domain)]
    # A condition may also hold on facets within the mesh, or on edges.
    known = [EVERYWHERE, *markers(mesh)]
    return Trace(tuple(dict.fromkeys(names)), order > 0) if all(name in known for name in names) else None


def _listed(names: Marker | tuple | list) -> list[Marker]:
    return [EVERYWHERE if n == "everywhere" else n for n in (names if isinstance(names, tuple | list) else [names])]


def _holds(expression: Expr, own: set[Terminal]) -> bool:
    return not own.isdisjoint(terminals(expression))


def _order(expression: Expr, own: set[Terminal]) -> int:
    """The highest derivative, where 2 stands for any more, and for an average over the cell."""
    if not _holds(expression, own):
        return 0
    nodes = [n for n in extract_type(expand_derivatives(expression), (classes.Grad, *AVERAGES)) if _holds(n, own)]
    return max((1 if isinstance(n, classes.Grad) and n.ufl_operands[0] in own else 2 for n in nodes), default=0)


def _reads_nodes_alone(condition: fd.DirichletBC, space: Space, own: set[Terminal]) -> bool:
    spaces = (space, condition.function_space())
    if any(is_broken(s) or not is_pointwise(s.ufl_element()) for s in spaces) or _order(boundary_data(condition), own):
        return False
    return type(condition) is fd.DirichletBC
