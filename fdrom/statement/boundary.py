"""The data of Dirichlet conditions."""

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from fdrom.statement.spaces import Space


def boundary_data(condition: fd.DirichletBC) -> Expr:
    """The expression behind a condition; `function_arg` would be its interpolant."""
    update = getattr(condition, "_function_arg_update", None)
    if update is None:
        data = condition.function_arg
    else:  # `_original_arg` is stale once `function_arg` has been set
        maker = getattr(update, "func", update).__self__
        data = maker.operand if hasattr(maker, "operand") else maker.source
    data = data if isinstance(data, ufl.core.expr.Expr) else ufl.as_tensor(data)
    return ufl.zero(*condition.function_space().value_shape) if isinstance(data, ufl.classes.Zero) else data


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
