"""`Functional`, a smooth function of several integrals, and the objective and constraints as such functions."""

import operator
from collections.abc import Callable
from functools import cached_property, partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.base import Array, InputError
from fdrom.statement import chain_rule

Operand: TypeAlias = "Functional | ufl.Form | float | Expr"
Operation: TypeAlias = Callable[[Any, Any], Any]
# From a factor on each output, and a change of the integrals or columns of changes: that sum's Hessian times them.
HessianProduct: TypeAlias = Callable[[Array, Array], Array]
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
        self._variables = [chain_rule.new_variable() for _ in forms]
        self.expression = _applied(function, *self._variables)
        _check_scalar(self.expression)

    @cached_property
    def _operations(self) -> list[chain_rule.Operation]:
        return chain_rule.operations_of(self.expression, self._variables)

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
    """It shares its operands' expressions and variables, so a long sum rewrites none of its earlier terms."""
    if not all(isinstance(operand, Functional | ufl.Form | Real | Expr) for operand in (left, right)):
        return NotImplemented
    forms: dict[Expr, ufl.Form] = {}
    values = []
    for operand in (left, right):
        if isinstance(operand, ufl.Form):
            operand = Functional(lambda integral: integral, operand)
        if isinstance(operand, Functional):
            forms.update(zip(operand._variables, operand.forms, strict=True))
            values.append(operand.expression)
        else:
            _check_scalar(ufl.as_ufl(operand))
            values.append(operand)
    combined = Functional.__new__(Functional)
    combined.forms = list(forms.values())
    combined._variables = list(forms)
    combined.expression = _applied(operation, *values)
    return combined


def _applied(function: Callable[..., Any], *arguments: Any) -> Expr:
    try:
        return ufl.as_ufl(function(*arguments))
    except (TypeError, ValueError) as error:
        advice = "Give it an argument for each form, and use Firedrake's sqrt, ln and exp, not NumPy's"
        raise InputError(
            f"a Functional's function must build a UFL expression of its inputs: {error}. {advice}"
        ) from error


def _check_scalar(expression: Expr) -> None:
    if expression.ufl_shape or ufl.algorithms.extract_coefficients(expression):
        raise InputError("a Functional's function must give a scalar that depends on nothing but its integrals")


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
        self._place_by_id: dict[int, int] = {}
        self.functionals = functionals
        self._places = [[self._place(form) for form in integrals_of(functional)] for functional in functionals]
        self._charged = [] if surcharge is None else [self._place(surcharge)]
        self.weight = 0.0
        self.are_plain = not any(isinstance(functional, Functional) for functional in functionals)

    def surcharge(self, integrals: Array) -> float:
        return self.weight * float(integrals[self._charged].sum())

    def _place(self, form: ufl.Form) -> int:
        if id(form) not in self._place_by_id:
            self._place_by_id[id(form)] = len(self.forms)
            self.forms.append(form)
        return self._place_by_id[id(form)]

    @property
    def masks(self) -> list[Array]:
        """For each output, which integrals it holds."""
        return [np.isin(np.arange(len(self.forms)), places) for places in self._places]

    def expand(self, integrals: Array) -> tuple[Array, Array, HessianProduct]:
        """Each output's value and its gradient by the integrals, and products with the outputs' Hessians."""
        values = np.zeros(len(self.functionals))
        gradients = np.zeros((len(self.functionals), len(self.forms)))
        expansions = {}
        for i, (functional, places) in enumerate(zip(self.functionals, self._places, strict=True)):
            if isinstance(functional, Functional):
                expansions[i] = chain_rule.Expansion(functional._operations, integrals[places])
                values[i] = expansions[i].value
                np.add.at(gradients[i], places, expansions[i].gradient)
            else:
                values[i] = integrals[places[0]]
                gradients[i, places[0]] = 1.0
        values[0] += self.surcharge(integrals)
        gradients[0, self._charged] += self.weight
        return values, gradients, partial(self._hessian_times, expansions)

    def _hessian_times(self, expansions: dict[int, chain_rule.Expansion], weights: Array, changes: Array) -> Array:
        columns = changes.reshape(len(changes), -1)
        products = np.zeros(columns.shape)
        for i, expansion in expansions.items():
            if weights[i]:
                np.add.at(products, self._places[i], weights[i] * expansion.hessian_times(columns[self._places[i]]))
        return products.reshape(changes.shape)
