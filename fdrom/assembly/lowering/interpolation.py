"""Interpolation as an equation, so that it has derivatives, a basis and a sample like any other."""

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from fdrom.statement.equations import Equation
from fdrom.statement.nodal import over_nodes


def interpolation(expression: Expr, state: fd.Function, name: str | None = None) -> Equation:
    """Its residual is, entry by entry, `state` less the interpolant of `expression`, in a space that `is_nodal`."""
    space = state.function_space()
    return Equation(over_nodes(ufl.inner(state - expression, fd.TestFunction(space)), space), state, name=name)
