"""What the form compiler and the assembler do to a form before it becomes a kernel."""

from collections.abc import Callable, Mapping
from typing import Any

import ufl
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from mpi4py.MPI import COMM_SELF, Comm
from pyop2.caching import memory_and_disk_cache
from tsfc.ufl_utils import compute_form_data
from ufl.algorithms import expand_derivatives
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.core.expr import Expr
from ufl.utils.stacks import StackDict


def by_test_field(residual: ufl.Form) -> dict[int, ufl.Form]:
    """The rows of each field that has any, with a test function in that field's own space."""
    blocks = split_form(expand_derivatives(residual))
    return {index or 0: block for (index,), block in blocks if isinstance(block, ufl.Form) and not block.empty()}


def grouped_integrals(form: ufl.Form) -> list[ufl.Integral]:
    """As the compiler groups them. Each has a tuple of subdomains, in which "otherwise" stands for the unnamed rest."""
    return list(group_form_integrals(form, form.ufl_domains(), do_append_everywhere_integrals=True).integrals())


def estimated_degree(integral: ufl.Integral) -> int | tuple[int, ...] | None:
    """The quadrature degree that the compiler would choose, or None if it finds the integrand to be zero."""
    return _estimated_degree(COMM_SELF, ufl.Form([integral.reconstruct(subdomain_id="everywhere")]))


def _degree_key(_: Comm, form: ufl.Form) -> tuple[str, ...]:
    """A signature leaves out the space of an interpolation."""
    return "fdrom degree", form.signature(), *(repr(operator.ufl_element()) for operator in form.base_form_operators())


@memory_and_disk_cache(hashkey=_degree_key)
def _estimated_degree(_: Comm, form: ufl.Form) -> int | tuple[int, ...] | None:
    """It is cached, as it preprocesses the whole form even where the kernels need no compiling."""
    for data in compute_form_data(form).integral_data:
        return data.integrals[0].metadata()["estimated_polynomial_degree"]
    return None


def reusable_assembly(form: ufl.Form, parameters: Mapping[str, Any] | None) -> Callable[[], Any]:
    """`assemble(form)`, without its symbolic work at each call."""
    return get_assembler(form, form_compiler_parameters=parameters).assemble


def rebuilt(node: Expr, operands: list[Expr]) -> Expr:
    """The same operation on other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def evaluated(expression: Expr) -> Any:
    """The value of a scalar in constants whose derivatives are expanded. Calling it would expand them each time."""
    return expression.evaluate((), {}, (), StackDict())
