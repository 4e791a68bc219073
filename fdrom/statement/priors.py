"""Priors: what is known of a control before the data. Each is a Gaussian."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from fdrom.base import Array, InputError, anywhere
from fdrom.base.hints import called_as
from fdrom.statement.bounds import flattened, numbers_in
from fdrom.statement.points import is_points
from fdrom.statement.spaces import Space, is_pointwise, is_real

Numbers: TypeAlias = float | Sequence[float] | Array | Expr


class Gaussian:
    """A prior for numbers, which are independent: a constant's entries, amplitudes, or a signal's values at its knots.

    `mean` and `deviation` are each one number, or one for each entry. Constants in them are read at each run.
    """

    @called_as("fdrom.Gaussian(mean, deviation)")
    def __init__(self, mean: Numbers, deviation: Numbers) -> None:
        self.mean = mean
        self.deviation = deviation
        self.numbers()

    def numbers(self) -> tuple[Array, Array]:
        """The present means and deviations."""
        return _numbers(self.mean, "mean", -math.inf), _numbers(self.deviation, "deviation", 0.0)


class StatedField:
    """The statement of a `GaussianField`."""

    @called_as("fdrom.GaussianField(space, deviation=0.3, length=0.2)")
    def __init__(self, space: Space, *, deviation: float | Expr, length: float | Expr, mean: Numbers = 0) -> None:
        if not isinstance(space, ufl.FunctionSpace):
            raise InputError(f"a GaussianField needs the control's function space, not {type(space).__name__}")
        if is_real(space) or is_points(space.subspaces[0].mesh()):
            raise InputError("a GaussianField needs a field on a mesh; for numbers, use fdrom.Gaussian")
        if len(space.subspaces) > 1 or not is_pointwise(space.ufl_element()):
            raise InputError(
                "a GaussianField needs one Lagrange space, continuous or not. For any other, give a form as the prior"
            )
        self.space = space
        self.mean = mean
        self.deviation = deviation
        self.length = length
        self.present_length()
        self.fields()

    def present_length(self) -> float:
        lengths = _numbers(self.length, "length", 0.0)
        if len(lengths) > 1:
            raise InputError("the length of a prior must be one number")
        return float(lengths[0])

    def fields(self) -> tuple[fd.Function, fd.Function]:
        """The present mean and deviation."""
        return self._field(self.mean, "mean", -math.inf), self._field(self.deviation, "deviation", 0.0)

    @no_annotations
    def _field(self, given: Any, name: str, least: float) -> fd.Function:
        function = fd.Function(self.space)
        shape = function.ufl_shape
        try:
            if isinstance(given, Expr):
                function.interpolate(given if given.ufl_shape or not shape else ufl.as_tensor(np.ones(shape)) * given)
            else:
                function.dat.data_wo[...] = np.broadcast_to(np.array(given, dtype=float), shape)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"the {name} of a GaussianField must be a number, or a Function or an expression of the field's shape"
            ) from error
        if anywhere(self.space.mesh().comm, not _are_above(function.dat.data_ro, least)):
            raise InputError(f"the {name} of a prior must be {_wanted(least)} everywhere")
        return function


Prior: TypeAlias = Gaussian | StatedField | ufl.Form


def _are_above(values: Array, least: float) -> bool:
    return bool(((values > least) & (values < math.inf)).all())


def _wanted(least: float) -> str:
    return "finite" if least < 0 else "finite and above zero"


def _numbers(given: Any, name: str, least: float) -> Array:
    try:
        values = np.array(numbers_in(flattened(given), math.nan), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name} of a prior must be made of numbers, not {given!r}") from error
    if not (len(values) and _are_above(values, least)):
        known = " A control that is known exactly is no control." * (name == "deviation" and 0 in values)
        raise InputError(f"the {name} of a prior must be {_wanted(least)}, not {given!r}.{known}")
    return values
