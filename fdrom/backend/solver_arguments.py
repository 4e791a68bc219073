"""What Firedrake's Dirichlet conditions and null spaces were made from."""

from functools import cache, partial
from typing import Any, cast

import firedrake as fd

UPDATE = "_function_arg_update"  # the method that evaluates a condition's expression; plain data have none


@cache
def _check_the_name() -> None:
    """Under another name, every expression would pass for plain data, and its derivatives for zero."""
    if UPDATE not in fd.DirichletBC.function_arg.fget.__code__.co_names:
        raise RuntimeError("this version of Firedrake keeps the data of a DirichletBC where fdrom cannot find them")


def given_data(condition: fd.DirichletBC) -> Any:
    """The present data as they were given, where `function_arg` would be an expression's interpolant or projection.

    The condition's own record, `_original_arg`, is stale once `function_arg` has been set.
    """
    _check_the_name()
    update = vars(condition).get(UPDATE)
    if update is None:
        return condition.function_arg
    if isinstance(update, partial):  # of an interpolator's method; otherwise it is a projector's
        return cast(Any, update.func).__self__.operand
    return update.__self__.source


def null_vectors(basis: fd.VectorSpaceBasis) -> tuple[list[fd.Function], bool]:
    """Its functions, and whether it has the constant vector too. Its public `nullspace()` would lock the functions."""
    return list(basis._vecs), bool(basis._constant)
