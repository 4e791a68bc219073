"""The weights of a linear combination: in what `assign` is given, and in arithmetic on assembled numbers."""

import operator
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import sympy
import ufl
from ufl import classes
from ufl.core.expr import Expr

from fdrom.backend import tape as backend
from fdrom.tape.blocks import Unreadable
from fdrom.tape.templates import Leaf

Weights = dict[Leaf | None, float]  # None has the number that is added
SMOOTH = {name: getattr(ufl, name) for name in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")}
SMOOTH |= {"log": ufl.ln, backend.POWER: operator.pow}


def assigned_weights(expression: Expr, number: Callable[[Leaf], float | None]) -> Weights | None:
    """None unless it is linear in the leaves for which `number` gives none."""

    def of(node: Expr) -> Weights | None:
        if isinstance(node, fd.Function | fd.Constant):
            return {node: 1.0} if (known := number(node)) is None else {None: known}
        if isinstance(node, classes.RealValue | classes.Zero):
            return {None: float(node) if isinstance(node, classes.RealValue) else 0.0}
        if isinstance(node, classes.Indexed | classes.ComponentTensor):  # as in a number times a vector
            return (
                None
                if any(isinstance(i, classes.FixedIndex) for i in node.ufl_operands[1])
                else of(node.ufl_operands[0])
            )
        if not isinstance(node, classes.Sum | classes.Product | classes.Division | classes.Power):
            return None
        a, b = map(of, node.ufl_operands)
        return None if a is None or b is None else _combined(node, a, b)

    return of(expression)


def _combined(node: Expr, a: Weights, b: Weights) -> Weights | None:
    if isinstance(node, classes.Sum):
        summed = defaultdict(float, a)
        for leaf, weight in b.items():
            summed[leaf] += weight
        return summed
    if isinstance(node, classes.Product) and list(a) == [None]:
        a, b = b, a
    if list(b) != [None]:
        return None
    if isinstance(node, classes.Power):
        return {None: a[None] ** b[None]} if list(a) == [None] else None
    apply = operator.mul if isinstance(node, classes.Product) else operator.truediv
    return {leaf: apply(weight, b[None]) for leaf, weight in a.items()}


def arithmetic_weights(formula: Callable[..., Any], known: list[float | None]) -> list[float] | None:
    """The number that is added, and the weight of each input. None unless it is linear in those that are not known."""
    linear = _linear(formula, tuple(value is None for value in known))
    return None if linear is None else [float(own) for own in linear(*(value or 0.0 for value in known))]


@cache
def _linear(formula: Callable[..., Any], unknown: tuple[bool, ...]) -> Callable[..., list[float]] | None:
    symbols = sympy.symbols(f"x:{len(unknown)}", real=True)
    expression = formula(*symbols)
    free = {symbol for symbol, is_unknown in zip(symbols, unknown, strict=True) if is_unknown}
    derivatives = [sympy.diff(expression, symbol) if symbol in free else 0 for symbol in symbols]
    if any(sympy.sympify(derivative).free_symbols & free for derivative in derivatives):
        return None
    return sympy.lambdify(symbols, [expression, *derivatives], "math")


@cache
def arithmetic_expression(formula: Callable[..., Any], count: int) -> tuple[Expr, list[fd.Constant]]:
    """The same in UFL, with a constant for each input."""
    symbols = sympy.symbols(f"x:{count}", real=True)
    expression = formula(*symbols)
    names = {function.func.__name__ for function in expression.atoms(sympy.Function)} - set(SMOOTH)
    if others := ", ".join(sorted(names)).replace("Piecewise", "abs, min or max"):
        raise Unreadable(f"it applies {others} to an assembled number, which is not smooth or not known")
    constants = [fd.Constant(1.0) for _ in symbols]
    return sympy.lambdify(symbols, expression, [SMOOTH, "math"])(*constants), constants
