"""`Functional`, a smooth function of several integrals, and the objective and constraints as such functions."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any, NoReturn, TypeAlias

import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.base import Array, InputError
from fdrom.statement import chain_rule
from fdrom.statement.risk_measures import Measure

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


ONLY_A_CONSTRAINT = "in_every_scenario must hold a constraint's whole form; for one number, use mean, cvar or worst"


@dataclass(frozen=True, eq=False)
class Measured:
    """An input of a `Functional` that is a measure of a quantity over the scenarios. `name` is the user's for it."""

    measure: Measure
    quantity: "ufl.Form | Functional"
    name: str


@dataclass(frozen=True, eq=False)
class EveryScenario:
    """A quantity that a constraint bounds in each scenario."""

    quantity: "ufl.Form | Functional"

    def _refuse(self, *_: object) -> NoReturn:
        raise InputError(ONLY_A_CONSTRAINT)

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __neg__ = _refuse


def _both_ways(operation: Operation) -> tuple[Operation, Operation]:
    return lambda self, other: _combined(operation, self, other), lambda self, other: _combined(operation, other, self)


class Functional:
    """A smooth function of several integrals, such as `Functional(lambda l, d: -l / d, lift, drag)`.

    `function` gets one UFL scalar per form, and may use arithmetic and UFL's `sqrt`, `ln`, `exp` and the like.
    Arithmetic on a `Functional`, with forms, numbers or others, gives another. One may also stand for a form here.
    """

    def __init__(self, function: Callable[..., Any], *forms: Any) -> None:
        if not callable(function) or not forms:
            example = "fdrom.Functional(lambda a, b: a / b, lift, drag)"
            raise InputError(f"a Functional needs a function, then the forms whose values it takes; write {example}")
        inputs: dict[Expr, ufl.Form | Measured] = {}
        self.expression = _applied(function, *(_value_of(form, inputs) for form in forms))
        self.inputs = list(inputs.values())
        self._variables = list(inputs)
        _check_scalar(self.expression)

    @property
    def forms(self) -> list[ufl.Form]:
        return integrals_of(self)

    @property
    def is_linear(self) -> bool:
        return all(operation.rule.is_linear for operation in self._operations)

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


def inputs_of(output: "ufl.Form | Functional") -> "list[ufl.Form | Measured]":
    """Those of a `Functional`, or the one form."""
    return output.inputs if isinstance(output, Functional) else [output]


def integrals_of(output: "ufl.Form | Functional") -> list[ufl.Form]:
    """The forms among its inputs, and within its measures."""
    parts = (integrals_of(own.quantity) if isinstance(own, Measured) else [own] for own in inputs_of(output))
    return [form for forms in parts for form in forms]


def expressions_of(output: "ufl.Form | Functional") -> list[Expr]:
    """The function of a `Functional`, and those within its measures."""
    if not isinstance(output, Functional):
        return []
    measured = [own.quantity for own in output.inputs if isinstance(own, Measured)]
    return [output.expression, *(expression for own in measured for expression in expressions_of(own))]


def _value_of(given: Any, inputs: "dict[Expr, ufl.Form | Measured]") -> Expr:
    """It adds what that value reads to the `inputs`, by their variables."""
    if isinstance(given, Functional):
        inputs.update(zip(given._variables, given.inputs, strict=True))
        return given.expression
    variable = chain_rule.new_variable()
    inputs[variable] = given if isinstance(given, Measured) else scalar_form(given, "each form of a Functional")
    return variable


def _combined(operation: Operation, left: "Operand", right: "Operand") -> Any:
    """It shares its operands' expressions and variables, so a long sum rewrites none of its earlier terms."""
    if not all(isinstance(operand, Functional | ufl.Form | Real | Expr) for operand in (left, right)):
        return NotImplemented
    inputs: dict[Expr, ufl.Form | Measured] = {}
    values = []
    for operand in (left, right):
        if isinstance(operand, ufl.Form | Functional):
            values.append(_value_of(operand, inputs))
        else:
            _check_scalar(ufl.as_ufl(operand))
            values.append(operand)
    combined = Functional.__new__(Functional)
    combined.inputs = list(inputs.values())
    combined._variables = list(inputs)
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
    if isinstance(form, EveryScenario):
        raise InputError(ONLY_A_CONSTRAINT)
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

    has_kinks = False

    def __init__(self, functionals: "list[ufl.Form | Functional]", surcharge: ufl.Form | None = None) -> None:
        self.forms: list[ufl.Form] = []
        self._place_by_id: dict[int, int] = {}
        self.functionals = functionals
        self._places = [[self._place(form) for form in inputs_of(functional)] for functional in functionals]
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

    def exact(self, integrals: Array) -> Array:
        """The values, without any smoothing of risk measures."""
        return self.expand(integrals)[0]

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
