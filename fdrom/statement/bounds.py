"""Bounds as users give them: numbers, or expressions whose coefficients may change from one run to the next."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.core.expr import Expr

from fdrom.base import Array, InputError


def check_order(lower: Array, upper: Array, label: str) -> None:
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise InputError(f"a bound of {label} is NaN")
    if (lower > upper).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
        raise InputError(f"no value lies between the lower and the upper bound of {label}")


def varies_in_space(expression: Expr) -> bool:
    fields = [f for f in extract_coefficients(expression) if f.ufl_element().family() != "Real"]
    return bool(fields or extract_type(expression, ufl.classes.GeometricQuantity))


def flattened(bound: Any) -> Any:
    """A list of lists, or any other iterable, as one list. Arrays of numbers and expressions stay whole."""
    is_whole = isinstance(bound, Expr | str | bytes | set | dict) or not isinstance(bound, Iterable)
    if is_whole or (isinstance(bound, np.ndarray) and bound.dtype != object):
        return bound
    entries = map(flattened, bound)
    return [own for entry in entries for own in (entry if isinstance(entry, list) else [entry])]


def expressions_in(bound: Any) -> list[Expr]:
    """Of a bound that is `flattened`."""
    return [entry for entry in (bound if isinstance(bound, list) else [bound]) if isinstance(entry, Expr)]


def numbers_in(bound: Any, default: float) -> list[float]:
    """The present entries of a bound that is `flattened`. None leaves one free."""
    if bound is None:
        return [default]
    if isinstance(bound, Expr):
        return _evaluated(bound)
    if isinstance(bound, np.ndarray):
        return list(bound.ravel())
    if isinstance(bound, list):
        return [number for entry in bound for number in numbers_in(entry, default)]
    return [float(bound)]


def _evaluated(bound: Expr) -> list[float]:
    if varies_in_space(bound):
        raise TypeError("an entry varies in space")
    if isinstance(bound, fd.Constant | fd.Function):
        return list(bound.dat.data_ro.ravel())
    values = {f: f.dat.data_ro.reshape(f.ufl_shape).tolist() for f in extract_coefficients(bound)}
    plain = ufl.replace(bound, {f: ufl.as_tensor(v) if f.ufl_shape else ufl.as_ufl(v) for f, v in values.items()})
    return [float(plain[index] if index else plain) for index in np.ndindex(bound.ufl_shape)]
