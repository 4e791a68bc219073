"""What objectives and constraints are made of: integrals, and smooth functions of several."""

import math
import operator
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fdrom.base import Array, InputError

Operand: TypeAlias = "Functional | ufl.Form | float | Expr"
Operation: TypeAlias = Callable[[Any, Any], Any]
IN_PLACE_OF_A_FORM: list[tuple[Any, str]] = [
    (ufl.equation.Equation | ufl.classes.Condition, "Give the form alone, and its bound as upper=, lower= or equals=."),
    (Expr, "Did you leave out `* dx`?"),
    (Real, "Give the form itself, without `assemble`."),
    (list | tuple, "Add the forms up."),
    (Callable, "For a function of integrals, write fdrom.Functional(function, form, ...)."),
]


def _both_ways(operation: Operation) -> tuple[Operation, Operation]:
    return lambda self, other: _combined(operation, self, other), lambda self, other: _combined(operation, other, self)


class Functional:
    """A smooth function of several integrals, such as `Functional(lambda l, d: -l / d, lift, drag)`.

    `function` gets one UFL scalar per form, and may use arithmetic and UFL's `sqrt`, `ln`, `exp` and the like.
    Arithmetic on a `Functional`, with forms, numbers or others, gives another.
    """

    def __init__(self, function: Callable[..., Any], *forms: Any) -> None:
        if not callable(function) or not forms:
            example = "fdrom.Functional(lambda a, b: a / b, lift, drag)"
            raise InputError(f"a Functional needs a function, then the forms whose values it takes; write {example}")
        self.forms = [scalar_form(form, "each form of a Functional") for form in forms]
        self._numbers = [fd.Constant(0.0) for _ in forms]
        symbols = [ufl.variable(number) for number in self._numbers]
        try:
            expression = ufl.as_ufl(function(*symbols))
        except (TypeError, ValueError) as error:
            advice = "Give it an argument for each form, and use Firedrake's sqrt, ln and exp, not NumPy's"
            raise InputError(
                f"a Functional's function must build a UFL expression of its inputs: {error}. {advice}"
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

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)
    __pow__ = _both_ways(operator.pow)[0]

    def __neg__(self) -> "Functional":
        return _combined(operator.mul, -1, self)


def integrals_of(output: "ufl.Form | Functional") -> list[ufl.Form]:
    """The forms in a `Functional`, or the one form."""
    return output.forms if isinstance(output, Functional) else [output]


def _combined(operation: Operation, left: "Operand", right: "Operand") -> Any:
    operands = (left, right)
    if not all(isinstance(operand, Functional | ufl.Form | Real | ufl.core.expr.Expr) for operand in operands):
        return NotImplemented
    forms = [integrals_of(operand) if isinstance(operand, Functional | ufl.Form) else [] for operand in operands]

    def value(operand: "Operand", integrals: Any) -> Any:
        if isinstance(operand, Functional):
            return ufl.replace(operand.expression, dict(zip(operand._numbers, integrals, strict=True)))
        return integrals[0] if integrals else operand

    split = len(forms[0])
    return Functional(lambda *at: operation(value(left, at[:split]), value(right, at[split:])), *forms[0], *forms[1])


def _evaluate(expression: Expr) -> float:
    try:
        value = expression.evaluate((), {}, (), ufl.utils.stacks.StackDict())
    except (ArithmeticError, ValueError):
        return math.nan
    return math.nan if isinstance(value, complex) else float(value)


def scalar_form(form: "ufl.Form | Functional", what: str) -> ufl.Form:
    if not isinstance(form, ufl.Form):
        hint = next((f" {advice}" for kind, advice in IN_PLACE_OF_A_FORM if isinstance(form, kind)), "")
        raise InputError(f"{what} must be a UFL form made of integrals, not {type(form).__name__}.{hint}")
    if form.arguments():
        raise InputError(f"{what} must be a number, but it holds a test or trial function; write it with the state")
    return form


class Outputs:
    """The objective, then the constraints, as functions of the distinct integrals in them.

    A run may add `weight` times one more integral, the `surcharge`, to the objective in its own copy.
    """

    def __init__(self, functionals: "list[ufl.Form | Functional]", surcharge: ufl.Form | None = None) -> None:
        self.forms: list[ufl.Form] = []
        self.functionals = functionals
        self._places = [[self._place(form) for form in integrals_of(functional)] for functional in functionals]
        self._charged, self.weight = [] if surcharge is None else [self._place(surcharge)], 0.0

    def surcharge(self, integrals: Array) -> float:
        return self.weight * float(integrals[self._charged].sum())

    def _place(self, form: "ufl.Form | Functional") -> int:
        if not any(form is known for known in self.forms):
            self.forms.append(form)
        return [form is known for known in self.forms].index(True)

    @property
    def masks(self) -> list[Array]:
        """For each output, which integrals it holds."""
        return [np.isin(np.arange(len(self.forms)), places) for places in self._places]

    def expand(self, integrals: Array) -> tuple[Array, Array, Array]:
        """Each output's value, and its gradient and Hessian by the integrals."""
        shape = (len(self.functionals), len(self.forms), len(self.forms))
        values, slopes, bends = np.zeros(shape[:1]), np.zeros(shape[:2]), np.zeros(shape)
        for i, (functional, places) in enumerate(zip(self.functionals, self._places, strict=True)):
            if isinstance(functional, Functional):
                values[i], slope, bend = functional.expand(integrals[places])
                np.add.at(slopes[i], places, slope)
                np.add.at(bends[i], np.ix_(places, places), bend)
            else:
                values[i], slopes[i, places[0]] = integrals[places[0]], 1.0
        values[0] += self.surcharge(integrals)
        slopes[0, self._charged] += self.weight
        return values, slopes, bends
