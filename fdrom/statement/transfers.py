"""Interpolations between meshes within forms. Each is rewritten in stand-ins for the interpolants of single fields."""

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fdrom.base import InputError
from fdrom.statement.dependence import is_uniform
from fdrom.statement.nodal import is_nodal
from fdrom.statement.points import is_points, observations, without_points
from fdrom.statement.spaces import Space, discontinuous, is_elsewhere, is_real, joined, with_shape

TRANSFER = "read a function of another mesh as interpolate(f, space), with a space on the integral's own mesh"
NOT_NODAL = (ufl.classes.GeometricQuantity, ufl.classes.Derivative, ufl.classes.BaseFormOperator)


class Transfer(NamedTuple):
    """The interpolant of one `field` of a `function` in a `space` on another mesh.

    If it `may_miss` the function's mesh, it is zero at those nodes.
    """

    function: fd.Function
    field: int
    space: Space
    may_miss: bool


def is_between_meshes(node: Expr) -> bool:
    if not isinstance(node, ufl.Interpolate):
        return False
    mesh = node.target_space.subspaces[0].mesh()
    sources = set(extract_domains(node.ufl_operands[0]))
    return not is_points(mesh) and bool(sources) and mesh not in sources


def between_meshes(form: ufl.Form) -> list[fd.Interpolate]:
    return [node for node in observations(without_points(form)) if is_between_meshes(node)]


def other_meshes(form: ufl.Form, mesh: fd.MeshGeometry) -> bool:
    """Whether it integrates over one, or reads one. Points do not count."""
    return bool(between_meshes(form)) or any(i.ufl_domain() is not mesh for i in without_points(form).integrals())


class Transfers:
    """`meanings` has what each stand-in stands for. `lowered` rewrites the user's functions first."""

    def __init__(self, lowered: Callable[[Expr], Expr] = lambda expression: expression) -> None:
        self.meanings: dict[fd.Function, Transfer] = {}
        self._lowered = lowered
        self._stand_ins: dict[Transfer, fd.Function] = {}

    def hidden(self, form: ufl.Form) -> ufl.Form:
        """With no interpolation between meshes left."""
        changes = {node: self._rewritten(node) for node in between_meshes(form)}
        return ufl.replace(form, changes) if changes else form

    def _rewritten(self, node: fd.Interpolate) -> Expr:
        """An operand that is linear in the fields, node by node, commutes with the interpolation."""
        operand = self._lowered(node.ufl_operands[0])
        target = node.target_space
        options = node.options
        if options.subset is not None or options.default_missing_val or len(target.subspaces) > 1:
            raise InputError("an interpolation between meshes takes no subset, default_missing_val or mixed space")
        if extract_arguments(operand) or any(is_points(mesh) for mesh in extract_domains(operand)):
            raise InputError("an interpolation between meshes cannot hold a test function, or data at points")
        may_miss = options.allow_missing_dofs
        if isinstance(operand, fd.Function) and len(operand.subfunctions) == 1 and not is_uniform(operand):
            return self._stand_in(Transfer(operand, 0, target, may_miss))
        changes = {}
        for function in extract_coefficients(operand):
            fields = function.function_space().subspaces
            if not is_nodal(target) or any(map(is_real, fields)):
                raise _not_linear()
            own = [Transfer(function, n, with_shape(target, f.value_shape), may_miss) for n, f in enumerate(fields)]
            changes[function] = joined([self._stand_in(transfer) for transfer in own])
        rewritten = ufl.replace(operand, changes)
        if extract_type(operand, NOT_NODAL) or not _is_linear(rewritten, may_miss):
            raise _not_linear()
        return rewritten

    def _stand_in(self, transfer: Transfer) -> fd.Function:
        if transfer not in self._stand_ins:
            self._stand_ins[transfer] = fd.Function(transfer.space)
            self.meanings[self._stand_ins[transfer]] = transfer
        return self._stand_ins[transfer]


def seen_on(mesh: fd.MeshGeometry, field: fd.Function) -> fd.Function:
    """For pictures and files. It is zero where the field's own mesh does not reach."""
    if not is_elsewhere(field, mesh):
        return field
    space = with_shape(discontinuous(mesh, 1), field.ufl_shape)
    return fd.assemble(fd.interpolate(field, space, allow_missing_dofs=True, default_missing_val=0.0))


def _is_linear(expression: Expr, is_homogeneous: bool) -> bool:
    functions = extract_coefficients(expression)
    slopes = (
        expand_derivatives(ufl.derivative(expression, f, fd.TrialFunction(f.function_space()))) for f in functions
    )
    if extract_type(expression, ufl.classes.Condition) or any(map(extract_coefficients, slopes)):
        return False
    at_zero = ufl.replace(expression, {function: ufl.zero(*function.ufl_shape) for function in functions})
    return not is_homogeneous or isinstance(at_zero, ufl.classes.Zero)


def _not_linear() -> InputError:
    return InputError(
        "between meshes, fdrom interpolates a Function; or into a space with values at nodes, a sum of fields with"
        " Constants as factors. Interpolate each Function alone, and write the expression around the interpolants"
    )
