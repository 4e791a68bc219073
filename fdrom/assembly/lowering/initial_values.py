"""An initial value as Dirichlet conditions on every node."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from fdrom.backend.spaces import local_nodes
from fdrom.base import InputError
from fdrom.statement.spaces import Space, is_real, tensor_of


def conditions_everywhere(value: Expr, whole: Space, fields: list[int], target: Space) -> list[fd.DirichletBC]:
    """`value` has the shape of the `whole` space. The conditions are on `target`, which has some of its `fields`."""
    if any(map(is_real, whole.subspaces)):
        raise InputError("a state with a field in the R space takes as its initial value a Function, and no control")
    conditions = []
    for place, field in enumerate(fields):
        space = target.sub(place) if len(fields) > 1 else target
        condition = fd.DirichletBC(space, _in_one_field(value, whole, field), "on_boundary")
        condition.nodes = np.arange(local_nodes(space), dtype=np.int32)
        conditions.append(condition)
    return conditions


def _in_one_field(value: Expr, whole: Space, field: int) -> Expr:
    if len(whole.subspaces) == 1:
        return value
    space = whole.subspaces[field]
    first = sum(other.value_size for other in whole.subspaces[:field])
    return tensor_of([value[first + i] for i in range(space.value_size)], space.value_shape)
