"""Terms: one integrand, one set of entities, one test field, one quadrature rule."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fdrom.assembly.dirichlet import Dirichlet
from fdrom.assembly.dof_layout import Layout
from fdrom.assembly.entities import Entities
from fdrom.assembly.kernels import Kernel, compile_kernels
from fdrom.statement.dependence import hides_geometry, terminals
from fdrom.statement.equations import Equation
from fdrom.statement.spaces import Terminal


class CompiledEquation:
    """An equation's terms. `number` is its place in the order of solving, and `adjoint` a stand-in for values."""

    def __init__(self, stated: Equation, number: int, layout: Layout, adjoint: fd.Function) -> None:
        self.stated = stated
        self.number = number
        self.state = stated.state
        self.layout = layout
        self.adjoint = adjoint
        self.dirichlet = Dirichlet(layout, stated.bcs)
        self.residual: list[Term] = []


@dataclass(eq=False)
class Term:
    """In a residual, it has its `equation`, and `index` is the test field. In a functional, that is the integral."""

    form: ufl.Form
    entities: Entities
    index: int
    equation: CompiledEquation | None = None
    kernels: dict[Hashable, list[Kernel]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.reads = set(terminals(self.form))
        self.is_residual = self.equation is not None

    def against_adjoint(self) -> ufl.Form:
        """The form, with its equation's adjoint for the test function."""
        assert self.equation is not None
        adjoint = self.equation.adjoint
        is_mixed = len(self.equation.layout.fields) > 1
        return ufl.replace(
            self.form, {self.form.arguments()[0]: fd.split(adjoint)[self.index] if is_mixed else adjoint}
        )

    def compile(self, form: ufl.Form) -> list[Kernel]:
        """`form` is this term's own, or comes from it."""
        return [] if form.empty() else compile_kernels(form, self.entities.mesh)

    def compile_derivative(self, form: ufl.Form, by: fd.Function) -> list[Kernel]:
        return compile_kernels(fd.derivative(form, by), self.entities.mesh)

    def has_shape_derivative(self) -> bool:
        """Whether UFL can take it."""
        return not hides_geometry(self.form)


def along_constants(expression: Expr, directions: dict[Terminal, Terminal], mesh: fd.MeshGeometry) -> Expr:
    """The derivative as each constant moves along its direction."""
    distance = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    moved = ufl.replace(expression, {key: key + distance * direction for key, direction in directions.items()})
    return ufl.replace(expand_derivatives(ufl.derivative(moved, distance, ufl.as_ufl(1.0))), {distance: ufl.zero()})
