"""Chooses the entries of a field control that are the optimizer's unknowns: all, or those on a boundary."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl

from fdrom.assembly.dof_layout import Layout
from fdrom.base import Array, anywhere, largest
from fdrom.base.rounding import ROUND_OFF
from fdrom.statement.assignment import OWN_ASSEMBLY
from fdrom.statement.boundary import boundary_data
from fdrom.statement.boundary_controls import trace_of
from fdrom.statement.controls import Control
from fdrom.statement.dependence import terminals
from fdrom.statement.problem import Statement
from fdrom.statement.shape.free_shape import FreeShape
from fdrom.statement.spaces import by_field, is_elsewhere
from fdrom.statement.surfaces import over_facets, surface_of


class Unknowns(NamedTuple):
    """`chosen` are owned entries. A control that acts on a `surface` alone has its `masses` there."""

    chosen: Array | slice
    surface: ufl.Measure | None = None
    masses: Array | None = None


def unknowns_of(problem: Statement, control: Control, layout: Layout) -> Unknowns:
    mesh = problem.mesh
    trial = fd.TrialFunction(layout.space)
    test = fd.TestFunction(layout.space)
    if isinstance(control, FreeShape):
        chosen = np.flatnonzero(control.is_pushed)
        masses = _diagonal(over_facets(fd.inner(trial, test), mesh, control.boundary), layout)
        return Unknowns(chosen, masses=masses[chosen])
    if is_elsewhere(control.coefficient, mesh):
        fields = zip(by_field(trial, layout.space), by_field(test, layout.space), layout.fields, strict=True)
        product = sum(fd.inner(a, b) * fd.dx(domain=space.mesh()) for a, b, space in fields)
        return Unknowns(slice(None), masses=_diagonal(product, layout))
    if (trace := trace_of(problem, control)) is None:
        return Unknowns(slice(None))
    surface = surface_of(mesh, trace.boundaries)
    product = fd.inner(trial, test)
    if trace.has_gradient:
        size = abs(fd.JacobianDeterminant(mesh)) ** (1 / mesh.topological_dimension)
        product += size**2 * fd.inner(fd.grad(trial), fd.grad(test))
    masses = _diagonal(product * surface, layout)
    is_read = masses > ROUND_OFF**2 * largest(mesh.comm, masses)  # a mass is a square
    if not anywhere(mesh.comm, is_read.any()) or anywhere(mesh.comm, _is_missed(problem, control, layout, is_read)):
        return Unknowns(slice(None))
    return Unknowns(np.flatnonzero(is_read), surface, masses[is_read])


def _diagonal(form: ufl.Form, layout: Layout) -> Array:
    return layout.read(fd.assemble(form, diagonal=True, form_compiler_parameters=OWN_ASSEMBLY))


def _is_missed(problem: Statement, control: Control, layout: Layout, is_read: Array) -> bool:
    """Whether a condition holds on nodes that are not on its boundary, as its marker is on inner facets too."""
    marks = fd.Function(layout.space)
    is_altered = False
    for condition in (
        c for e in problem.equations for c in e.bcs if control.coefficient in terminals(boundary_data(c))
    ):
        fd.DirichletBC(layout.space, 0, condition.sub_domain).set(marks, 1.0)
        usual = fd.DirichletBC(condition.function_space(), 0, condition.sub_domain)
        is_altered |= not np.array_equal(condition.nodes, usual.nodes)
    return is_altered or bool(layout.read(marks)[~is_read].any())
