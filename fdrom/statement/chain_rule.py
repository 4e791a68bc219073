"""Derivatives of a scalar UFL expression of many variables, at a cost in proportion to its length.

UFL differentiates each operation alone, and the chain rule joins the numbers in a sweep over the operations. Symbolic
derivatives of the whole expression would be as many as the pairs of its variables, and each as long as itself.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from fdrom.backend.forms import evaluated
from fdrom.base import Array

# A scalar one of these has scalar operands and needs them all. Any other node is differentiated whole: the branch that
# a conditional does not take, for one, need not be finite.
ARITHMETIC = (classes.Sum, classes.Product, classes.Division, classes.Power, classes.MathFunction)


def new_variable() -> classes.Variable:
    """A scalar that can be given a value, and by which UFL can differentiate."""
    return ufl.variable(fd.Constant(0.0))


class Rule:
    """A short expression, with its first and second derivatives by some variables."""

    def __init__(self, expression: Expr, variables: Sequence[classes.Variable]) -> None:
        self._numbers = [variable.ufl_operands[0] for variable in variables]
        self._value = expand_derivatives(expression)
        self._first = [expand_derivatives(ufl.diff(expression, a)) for a in variables]
        self._second = [expand_derivatives(ufl.diff(ufl.diff(expression, a), b)) for a in variables for b in variables]
        self.is_linear = all(isinstance(second, classes.Zero) for second in self._second)

    def _evaluated(self, expressions: list[Expr], at: Array) -> Array:
        for number, value in zip(self._numbers, at, strict=True):
            number.dat.data[...] = value
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return np.array([_evaluate(expression) for expression in expressions])

    def value_and_gradient(self, at: Array) -> tuple[float, Array]:
        found = self._evaluated([self._value, *self._first], at)
        return found[0], found[1:]

    def hessian(self, at: Array) -> Array:
        return self._evaluated(self._second, at).reshape(len(at), len(at))


class Operation(NamedTuple):
    """A rule, applied to the values in the slots `operands`. Its own value goes to `slot`."""

    rule: Rule
    operands: Array
    slot: int


def operations_of(expression: Expr, variables: Sequence[classes.Variable]) -> list[Operation]:
    """In the order in which they are carried out. The variables have the first slots, and the expression the last."""
    slots: dict[Expr, int] = {variable: slot for slot, variable in enumerate(variables)}
    stand_ins = [new_variable(), new_variable()]
    rules: dict[Expr, Rule] = {}
    operations: list[Operation] = []
    for node in _varying_scalars(expression, variables):
        if isinstance(node, ARITHMETIC):
            operands = list(dict.fromkeys(operand for operand in node.ufl_operands if operand in slots))
            own = stand_ins[: len(operands)]
            replaced = dict(zip(operands, own, strict=True))
            short = type(node)(*(replaced.get(operand, operand) for operand in node.ufl_operands))
        else:
            short = node
            operands = [n for n in unique_pre_traversal(node) if slots.get(n, math.inf) < len(variables)]
            own = operands
        if short not in rules:
            rules[short] = Rule(short, own)
        slot = len(variables) + len(operations)
        operations.append(Operation(rules[short], np.array([slots[operand] for operand in operands], int), slot))
        slots.setdefault(node, slot)
    return operations


def _varying_scalars(expression: Expr, variables: Sequence[classes.Variable]) -> list[Expr]:
    """The nodes that depend on a variable and are reached through arithmetic alone, and last the expression itself."""
    nodes = list(unique_post_traversal(expression))
    varying: set[Expr] = set(variables)
    for node in nodes:
        if not varying.isdisjoint(node.ufl_operands):
            varying.add(node)
    varying.difference_update(variables)
    reached = {expression}
    for node in reversed(nodes):
        if node in reached and isinstance(node, ARITHMETIC):
            reached.update(varying.intersection(node.ufl_operands))
    return [node for node in nodes if node in reached]


class Expansion:
    """An expression's `value`, `gradient` and products with its Hessian, at one point; NaN outside its domain."""

    def __init__(self, operations: list[Operation], at: Array) -> None:
        self._operations = operations
        self._count = len(at)
        self._values = np.r_[at, np.zeros(len(operations))]
        self._partials: dict[int, Array] = {}
        for rule, operands, slot in operations:
            self._values[slot], self._partials[slot] = rule.value_and_gradient(self._values[operands])
        self._adjoints = np.zeros(len(self._values))
        self._adjoints[-1] = 1.0
        with np.errstate(all="ignore"):
            for _, operands, slot in reversed(operations):
                self._adjoints[operands] += self._adjoints[slot] * self._partials[slot]
        self.value = float(self._values[-1])
        self.gradient = self._adjoints[: self._count]
        self._hessians: dict[int, Array] = {}

    def hessian_times(self, columns: Array) -> Array:
        """A sweep forward for the change in each value, and one backward for the change in each adjoint."""
        tangents = np.vstack([columns, np.zeros((len(self._operations), columns.shape[1]))])
        products = np.zeros(tangents.shape)
        with np.errstate(all="ignore"):
            for _, operands, slot in self._operations:
                tangents[slot] = self._partials[slot] @ tangents[operands]
            for rule, operands, slot in reversed(self._operations):
                products[operands] += np.outer(self._partials[slot], products[slot])
                if not rule.is_linear:
                    if slot not in self._hessians:
                        self._hessians[slot] = self._adjoints[slot] * rule.hessian(self._values[operands])
                    products[operands] += self._hessians[slot] @ tangents[operands]
        return products[: self._count]


def _evaluate(expression: Expr) -> float:
    try:
        value = evaluated(expression)
    except (ArithmeticError, ValueError):
        return math.nan
    return math.nan if isinstance(value, complex) else float(value)
