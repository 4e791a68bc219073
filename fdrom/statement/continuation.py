"""Continuation: constants that take a list of values, one in each stage of a run."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np

from fdrom.base import Array, InputError
from fdrom.statement.dependence import is_uniform
from fdrom.statement.spaces import Terminal

Continuation: TypeAlias = Mapping[Terminal, Sequence[float] | Array]


class Stages:
    """Without a continuation, there is one stage."""

    def __init__(self, continuation: Continuation | None) -> None:
        if not isinstance(continuation, Mapping | None):
            raise InputError("`continuation` must be a dictionary from a Constant to the list of its values")
        self.values = {constant: _values(constant, given) for constant, given in (continuation or {}).items()}
        if len(counts := sorted({len(values) for values in self.values.values()})) > 1:
            raise InputError(
                f"each list in `continuation` needs a value for every stage, but their lengths are {counts}"
            )
        self.count = counts[0] if counts else 1

    def enter(self, stage: int) -> None:
        for constant, values in self.values.items():
            constant.dat.data[...] = values[stage]


def _values(constant: Terminal, given: Sequence[float] | Array) -> Array:
    if not (isinstance(constant, fd.Constant | fd.Function) and is_uniform(constant)) or constant.ufl_shape:
        raise InputError(f"each key of `continuation` must be a scalar Constant, not {type(constant).__name__}")
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f"`continuation` needs a list of finite numbers for each constant, not {given!r}")
    return values
