"""Weighted sums of the terms over a patch. All are this rank's share, in the patch's numbering."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from fdrom.assembly.forms import Forms
from fdrom.assembly.kernels import Kernel
from fdrom.assembly.patch import BoundKernel, Patch, Values
from fdrom.assembly.terms import CompiledEquation, Term
from fdrom.base import Array, stacked
from fdrom.statement.spaces import Terminal


def integrals(patch: Patch, values: Values, are_wanted: Array | None = None) -> Array:
    """The value of each of the problem's integrals; or of those that are marked, and zero for the rest."""
    sums = np.zeros(patch.forms.integral_count)
    terms = [term for term in patch.forms.functionals if are_wanted is None or are_wanted[term.index]]
    for term, shares in patch.evaluated(terms, values):
        sums[term.index] += shares.sum()
    return sums


def residual(patch: Patch, values: Values) -> Array:
    """That of all equations."""
    return stacked([residual_of(patch, values, equation) for equation in patch.forms.equations])


def residual_of(patch: Patch, values: Values, equation: CompiledEquation) -> Array:
    sums = np.zeros_like(values[equation.state])
    for term, shares in patch.evaluated(equation.residual, values):
        add_up(sums, patch.rows(term), shares)
    return sums


def with_magnitudes(patch: Patch, values: Values) -> tuple[list[Array], Array]:
    """Each residual and `integrals`, with a second column: the sum of the magnitudes of the entities' shares."""
    rows = [np.zeros((len(values[state]), 2)) for state in patch.states]
    totals = np.zeros((patch.integral_count, 2))
    for equation, own in zip(patch.forms.equations, rows, strict=True):
        for term, shares in patch.evaluated(equation.residual, values):
            for column, part in zip(own.T, (shares, np.abs(shares)), strict=True):
                add_up(column, patch.rows(term), part)
    for term, shares in patch.evaluated(patch.forms.functionals, values):
        totals[term.index] += shares.sum(), np.abs(shares).sum()
    return rows, totals


def lagrangian_kernels(
    forms: Forms, values: Values, factors: Array, variables: list[Terminal]
) -> Iterator[tuple[Term, Terminal, Kernel, float]]:
    """The pieces of the gradient of Σ factorₖ · integralₖ − adjoint · residual, each with its variable and factor."""
    terms = [(term, float(factors[term.index])) for term in forms.functionals]
    terms += [(term, -1.0) for equation in forms.equations if equation.adjoint in values for term in equation.residual]
    for term, factor in terms:
        for variable in variables if factor else ():
            for kernel in forms.kernels(term, variable, adjoint=term.is_residual):
                yield term, variable, kernel, factor


def gradients(patch: Patch, values: Values, factors: Array, variables: list[Terminal]) -> Values:
    """The gradient of Σ factorₖ · integralₖ, less adjoint · residual for each adjoint in `values`."""
    sums = {variable: np.zeros_like(values[variable]) for variable in variables}
    pieces = lagrangian_kernels(patch.forms, values, factors, variables)
    for term, variable, kernel, factor in pieces:
        table = patch.axis(term, variable, kernel.fields[0])
        add_up(sums[variable], table, patch.bind(term, kernel).evaluate(values), factor)
    return sums


def residual_products(
    patch: Patch, values: Values, directions: Values, side: int | None = None
) -> Iterator[tuple[Term, BoundKernel, slice, Array]]:
    """Batches of local residual derivatives along the directions, as (entity, test function, direction)."""
    for term in patch.forms.residual:
        for variable, columns in directions.items():
            for kernel in patch.forms.kernels(term, variable) if (side or 0) < term.entities.sides else ():
                bound = patch.bind(term, kernel, side)
                table = patch.axis(term, variable, kernel.fields[1])
                for chunk, tensors in bound.tensors(values):
                    yield term, bound, chunk, tensors @ columns[table[chunk]]


def residual_derivative(patch: Patch, values: Values, directions: Values) -> dict[int, Array]:
    """The residuals' derivatives along each column of the directions, by the number of each equation that has one."""
    width = next(iter(directions.values())).shape[1]
    equations = [equation for equation in patch.forms.equations if patch.forms.depends(equation, directions)]
    sums = {equation.number: np.zeros((len(values[equation.state]), width)) for equation in equations}
    for term, _, chunk, products in residual_products(patch, values, directions):
        key = (term.entities, term.index, chunk.start, chunk.stop)
        rows, adder = patch.cached(key, partial(_adder, patch.rows(term)[chunk]))
        sums[term.entities.owner][rows] += adder @ products.reshape(-1, width)
    return sums


def add_up(sums: Array, table: Array, tensors: Array, factor: float = 1.0) -> None:
    """Add local vectors to the entries that a table names."""
    sums += factor * np.bincount(table.ravel(), tensors.ravel(), len(sums))


def _adder(table: Array) -> tuple[Array, sparse.csr_array]:
    """The distinct entries of a table, and the matrix that adds up the rows which share one."""
    rows, inverse = np.unique(table.ravel(), return_inverse=True)
    return rows, sparse.csr_array((np.ones(table.size), (inverse, np.arange(table.size))), (len(rows), table.size))
