"""An initial value as Dirichlet conditions on every node."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from fdrom.backend.spaces import local_nodes
from fdrom.base import InputError
from fdrom.statement.spaces import Space, by_field, is_real


def conditions_everywhere(value: Expr, whole: Space, fields: list[int], target: Space) -> list[fd.DirichletBC]:
    """`value` has the shape of the `whole` space. The conditions are on `target`, which has some of its `fields`."""
    if any(map(is_real, whole.subspaces)):
        raise InputError("a state with a field in the R space takes as its initial value a Function, and no control")
    conditions = []
    for place, field in enumerate(fields):
        space = target.sub(place) if len(fields) > 1 else target
        condition = fd.DirichletBC(space, by_field(value, whole)[field], "on_boundary")
        condition.nodes = np.arange(local_nodes(space), dtype=np.int32)
        conditions.append(condition)
    return conditions
