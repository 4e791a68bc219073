"""Finds, from their forms, the linear equations that have one matrix at all controls, as load cases do."""

from collections.abc import Hashable
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from petsctools import flatten_parameters
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from fdrom.assembly.forms import Forms
from fdrom.assembly.points import PointTerm
from fdrom.assembly.quadrature_degree import in_force
from fdrom.assembly.terms import CompiledEquation
from fdrom.base import anywhere
from fdrom.statement.dependence import is_uniform, terminals
from fdrom.statement.equations import NULL_SPACES
from fdrom.statement.points import without_points
from fdrom.statement.saved import have_other_values
from fdrom.statement.spaces import Terminal

PIECEWISE = (classes.Abs, classes.Condition, classes.MinValue, classes.MaxValue)
NOT_POLYNOMIAL = (classes.MathFunction, classes.Atan2, classes.BesselFunction, *PIECEWISE)

# For each equation, how its operator is written, and the coefficients in it.
_operators: WeakKeyDictionary[CompiledEquation, tuple[Hashable, list[Terminal]]] = WeakKeyDictionary()


def have_one_operator(forms: Forms, first: CompiledEquation, second: CompiledEquation) -> bool:
    """`first` must be linear. Their solvers must be asked for in the same way too."""
    a = first.stated
    b = second.stated
    if any(
        isinstance(term, PointTerm) and forms.kernels(term, e.state) for e in (first, second) for term in e.residual
    ):
        return False
    if first.layout is not second.layout or any(getattr(a, name) is not getattr(b, name) for name in NULL_SPACES):
        return False
    if flatten_parameters(a.solver_parameters) != flatten_parameters(b.solver_parameters):
        return False
    if {k: id(v) for k, v in (a.appctx or {}).items()} != {k: id(v) for k, v in (b.appctx or {}).items()}:
        return False
    writing, coefficients = _operator(forms, first)
    other_writing, others = _operator(forms, second)
    if writing != other_writing:
        return False
    varying = forms.varying
    is_same = np.array_equal(first.dirichlet.dofs, second.dirichlet.dofs) and all(
        one is other or not ({one, other} & varying or have_other_values(one, other))
        for one, other in zip(coefficients, others, strict=True)
    )
    return not anywhere(forms.comm, not is_same)


def _operator(forms: Forms, equation: CompiledEquation) -> tuple[Hashable, list[Terminal]]:
    if equation not in _operators:
        stated = equation.stated
        operator = expand_derivatives(fd.derivative(without_points(stated.residual), stated.state))
        matrices = [operator, stated.J, stated.Jp]
        writing = [form.signature() if isinstance(form, ufl.Form) else id(form) for form in matrices]
        writing.append(repr(in_force(stated.form_compiler_parameters)))
        if not _is_polynomial(operator, forms.mesh):  # then a load's degree may change the matrix, through the rule
            terms = [term for term in equation.residual if forms.kernels(term, stated.state)]
            rules = ((term.index, term.entities.kind, term.form.integrals()[0].metadata()) for term in terms)
            writing += [repr(rule) for rule in rules] + [id(term.entities.base) for term in terms]
        coefficients = [t for form in matrices if isinstance(form, ufl.Form) for t in terminals(form)]
        _operators[equation] = (tuple(writing), coefficients)
    return _operators[equation]


def _is_polynomial(form: ufl.Form, mesh: fd.MeshGeometry) -> bool:
    """Whether every rule that Firedrake may estimate integrates the form exactly."""
    if not mesh.is_piecewise_linear_simplex_domain():
        return False
    for node in (node for integral in form.integrals() for node in unique_pre_traversal(integral.integrand())):
        operands = node.ufl_operands
        is_whole_power = isinstance(node, classes.Power) and isinstance(operands[1], classes.IntValue)
        if isinstance(node, classes.Division):
            operands = operands[1:]
        elif (is_whole_power and int(operands[1]) >= 0) or not isinstance(node, (classes.Power, *NOT_POLYNOMIAL)):
            continue
        if not all(_is_cellwise_constant(t) for operand in operands for t in traverse_unique_terminals(operand)):
            return False
    return True


def _is_cellwise_constant(terminal: classes.Terminal) -> bool:
    if isinstance(terminal, classes.MultiIndex | classes.Label):
        return True
    return (isinstance(terminal, Terminal) and is_uniform(terminal)) or bool(terminal.is_cellwise_constant())
