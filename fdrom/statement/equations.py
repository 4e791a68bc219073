"""One PDE with its state, and the order in which several are solved."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from fdrom.base import InputError
from fdrom.base.hints import called_as
from fdrom.statement.boundary import boundary_data
from fdrom.statement.dependence import terminals
from fdrom.statement.nodal import of_integrals
from fdrom.statement.spaces import NullBasis, Terminal, mesh_of

NULL_SPACES = ("nullspace", "near_nullspace", "transpose_nullspace")


class Equation:
    """The PDE `residual` = 0 for `state`, as one of several in a `Problem`.

    The residual and the boundary data may hold the states of other equations. The residual may also hold cofunctions
    and point sources. `name` is for messages and the report. The other arguments are those of Firedrake's `solve`,
    and hold for this equation alone.
    """

    @called_as("fdrom.Equation(F, u, bcs=bcs)")
    def __init__(
        self,
        residual: ufl.Form,
        state: fd.Function,
        *,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = (),
        solver_parameters: Mapping[str, Any] | None = None,
        name: str | None = None,
        nullspace: NullBasis | None = None,
        near_nullspace: NullBasis | None = None,
        transpose_nullspace: NullBasis | None = None,
        J: ufl.BaseForm | None = None,
        Jp: ufl.BaseForm | None = None,
        appctx: Mapping[str, Any] | None = None,
        form_compiler_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        residual = of_integrals(residual)
        _check_residual(residual, state)
        if not isinstance(solver_parameters, Mapping | None):
            raise InputError("solver_parameters must be a dictionary of PETSc options")
        if not isinstance(name, str | None):
            raise InputError(f"an equation's name must be text, not {type(name).__name__}")
        self.residual = residual
        self.state = state
        self.name = name
        self.bcs = _conditions(bcs)
        self.solver_parameters = dict(solver_parameters or {})
        self.nullspace = nullspace
        self.near_nullspace = near_nullspace
        self.transpose_nullspace = transpose_nullspace
        self.J = J
        self.Jp = Jp
        self.appctx = appctx
        self.form_compiler_parameters = form_compiler_parameters

    @property
    def label(self) -> str:
        return f"the equation {self.name!r}" if self.name else f"the equation for {self.state.name()!r}"

    @property
    def mesh(self) -> fd.MeshGeometry:
        return mesh_of(self.state)

    @property
    def expressions(self) -> list[ufl.Form | Expr]:
        """The residual and the boundary data."""
        return [self.residual, *map(boundary_data, self.bcs)]

    @property
    def reads(self) -> set[Terminal]:
        return {terminal for expression in self.expressions for terminal in terminals(expression)}


def _check_residual(residual: ufl.Form, state: fd.Function) -> None:
    if isinstance(residual, ufl.equation.Equation):
        raise InputError("give the residual as a form F, not as an equation; for a == L, that is action(a, u) - L")
    if not isinstance(state, fd.Function):
        advice = "give the residual first, and then the u = Function(V) that it is written with"
        raise InputError(f"the state must be a Function, not {type(state).__name__}; {advice}")
    if not isinstance(residual, ufl.Form):
        hint = " Did you leave out `* dx`?" if isinstance(residual, Expr) else ""
        raise InputError(f"the residual must be a UFL form made of integrals, not {type(residual).__name__}.{hint}")
    if len(residual.arguments()) != 1:
        advice = "write it with the state, or for a == L as action(a, u) - L"
        raise InputError(f"the residual must hold one test function and no trial function; {advice}")
    if residual.arguments()[0].function_space() != state.function_space():
        raise InputError("the residual's test function must be in the state's space")
    if state not in residual.coefficients():
        raise InputError("the residual does not depend on the state; write a mixed one with split(state)")
    if any(space.boundary_set for space in state.function_space().subspaces):
        raise InputError("a RestrictedFunctionSpace is not supported; use the plain space with DirichletBC")


def _conditions(bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None) -> list[fd.DirichletBC]:
    if bcs is None:
        return []
    listed = list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    for condition in listed:
        if not isinstance(condition, fd.DirichletBC):
            raise InputError(
                f"of boundary conditions, only DirichletBC is supported, not {type(condition).__name__}; write one"
                " flat list, such as [DirichletBC(V, 0, 1)], and put any other condition into the residual"
            )
    return listed


def needs(equation: Equation, equations: list[Equation]) -> list[Equation]:
    """The other equations whose states this one holds."""
    reads = equation.reads
    return [other for other in equations if other is not equation and other.state in reads]


def in_solving_order(equations: list[Equation]) -> list[Equation]:
    """Each comes after those that it needs, and otherwise keeps its place."""
    for number, equation in enumerate(equations):
        if any(other.state is equation.state for other in equations[:number]):
            raise InputError(
                f"two equations have the state {equation.state.name()!r}. Give each its own Function, as for load"
                " cases; or if they hold together, add their residuals into one Equation"
            )
    sorter = TopologicalSorter({equation: needs(equation, equations) for equation in equations})
    try:
        sorter.prepare()
    except CycleError as error:
        cycle = ", which needs ".join(equation.label for equation in reversed(error.args[1]))
        raise InputError(
            f"the equations form a cycle: {cycle}. Join them in one Equation, with one mixed state for their unknowns"
        ) from None
    ordered: list[Equation] = []
    ready: list[Equation] = []
    while sorter.is_active():
        ready = sorted([*ready, *sorter.get_ready()], key=equations.index)
        ordered.append(ready.pop(0))
        sorter.done(ordered[-1])
    return ordered
