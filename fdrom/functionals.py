"""Objectives and constraints: integrals, and smooth functions of several."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from fdrom.arrays import Array
from fdrom.controls import check_order
from fdrom.errors import InputError


class Functional:
    """A smooth function of several integrals, such as `Functional(lambda l, d: -l / d, lift, drag)`.

    `function` gets one UFL scalar per form, and may use arithmetic and UFL's `sqrt`, `ln`, `exp` and the like.
    """

    def __init__(self, function: Callable[..., Any], *forms: Any) -> None:
        if not callable(function) or not forms:
            raise InputError("a Functional needs a function, then the forms whose values it takes")
        self.forms = [scalar_form(form, "each form of a Functional") for form in forms]
        self._numbers = [fd.Constant(0.0) for _ in forms]
        symbols = [ufl.variable(number) for number in self._numbers]
        try:
            expression = ufl.as_ufl(function(*symbols))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"a Functional's function must build a UFL expression of its arguments: {error}"
            ) from error
        if expression.ufl_shape or ufl.algorithms.extract_coefficients(expression):
            raise InputError("a Functional's function must give a scalar that depends on nothing but its integrals")
        self.expression = expression
        first = [expand_derivatives(ufl.diff(expression, symbol)) for symbol in symbols]
        second = [expand_derivatives(ufl.diff(ufl.diff(expression, a), b)) for a in symbols for b in symbols]
        self._expressions = [expand_derivatives(expression), *first, *second]

    def expand(self, integrals: Array) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian at these values of the integrals; NaN outside the function's domain."""
        for number, value in zip(self._numbers, integrals, strict=True):
            number.dat.data[...] = value
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            values = np.array([_evaluate(expression) for expression in self._expressions])
        count = len(integrals)
        return values[0], values[1 : 1 + count], values[1 + count :].reshape(count, count)


def _evaluate(expression: Any) -> float:
    try:
        value = expression.evaluate((), {}, (), ufl.utils.stacks.StackDict())
    except (ArithmeticError, ValueError):
        return math.nan
    return math.nan if isinstance(value, complex) else float(value)


def scalar_form(form: Any, what: str) -> Any:
    if not isinstance(form, ufl.Form):
        hint = " Did you leave out `* dx`?" if isinstance(form, ufl.core.expr.Expr) else ""
        raise InputError(f"{what} must be a UFL form made of integrals, not {type(form).__name__}.{hint}")
    if form.arguments():
        raise InputError(f"{what} must be a number, but it holds a test or trial function")
    return form


class Constraint:
    """Bounds on a form or a `Functional`: one-sided, two-sided or an equality."""

    def __init__(
        self, form: Any, *, lower: float | None = None, upper: float | None = None, equals: float | None = None,
        name: str | None = None,
    ) -> None:  # fmt: skip
        label = f"constraint {name!r}" if name else "a constraint"
        self.form, self.name = form if isinstance(form, Functional) else scalar_form(form, label), name
        if equals is not None:
            if lower is not None or upper is not None:
                raise InputError(f"{label} has `equals` and also `lower` or `upper`")
            lower = upper = equals
        if lower is None and upper is None:
            raise InputError(f"{label} needs `lower`, `upper` or `equals`")
        try:
            self.lower = -math.inf if lower is None else float(lower)
            self.upper = math.inf if upper is None else float(upper)
        except (TypeError, ValueError) as error:
            raise InputError(f"the bounds of {label} must be numbers") from error
        check_order(np.array(self.lower), np.array(self.upper), label)


class Outputs:
    """The objective, then the constraints, as functions of the distinct integrals in them."""

    def __init__(self, functionals: list[Any]) -> None:
        self.forms: list[Any] = []
        self._functionals = functionals
        self._places = [[self._place(form) for form in (f.forms if isinstance(f, Functional) else [f])]
                        for f in functionals]  # fmt: skip

    def _place(self, form: Any) -> int:
        if not any(form is known for known in self.forms):
            self.forms.append(form)
        return [form is known for known in self.forms].index(True)

    def expand(self, integrals: Array) -> tuple[Array, Array, Array]:
        """Each output's value, and its gradient and Hessian by the integrals."""
        shape = (len(self._functionals), len(self.forms), len(self.forms))
        values, slopes, bends = np.zeros(shape[:1]), np.zeros(shape[:2]), np.zeros(shape)
        for i, (functional, places) in enumerate(zip(self._functionals, self._places, strict=True)):
            if isinstance(functional, Functional):
                values[i], slope, bend = functional.expand(integrals[places])
                np.add.at(slopes[i], places, slope)
                np.add.at(bends[i], np.ix_(places, places), bend)
            else:
                values[i], slopes[i, places[0]] = integrals[places[0]], 1.0
        return values, slopes, bends
