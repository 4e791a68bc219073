"""The data of Dirichlet conditions."""

from functools import reduce

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from fdrom.backend.solver_arguments import given_data
from fdrom.statement.spaces import Space


def boundary_data(condition: fd.DirichletBC) -> Expr:
    """The expression behind a condition; `function_arg` would be its interpolant."""
    data = given_data(condition)
    data = data if isinstance(data, ufl.core.expr.Expr) else ufl.as_tensor(data)
    return ufl.zero(*condition.function_space().value_shape) if isinstance(data, ufl.classes.Zero) else data


def indices_of(condition: fd.DirichletBC) -> tuple[int, ...]:
    """The arguments of the calls of `sub` that lead from the state's space to the condition's."""
    space = condition.function_space()
    indices: list[int] = []
    while space is not None:
        indices = [index for index in (space.component, space.index) if index is not None] + indices
        space = space.parent
    return tuple(indices)


def held_part(function: fd.Function, condition: fd.DirichletBC) -> fd.Function:
    """The field or component that a condition sets."""
    return reduce(fd.Function.sub, indices_of(condition), function)


def with_data(condition: fd.DirichletBC, data: Expr, space: Space | None = None) -> fd.DirichletBC:
    """A condition on the same nodes, which a subclass may have chosen in its own way."""
    other = fd.DirichletBC(condition.function_space() if space is None else space, data, condition.sub_domain)
    other.nodes = condition.nodes
    return other


def holders(space: Space, conditions: list[fd.DirichletBC]) -> fd.Function:
    """For each entry, the number of the last condition that sets it, from one; or zero."""
    numbers = fd.Function(space)
    for number, condition in enumerate(conditions, start=1):
        condition.set(numbers, float(number))
    return numbers
