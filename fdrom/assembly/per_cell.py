"""Each cell's weighted share of the sums in `assemble`: a row for each cell of the patch that this rank owns.

With several equations, a cell has a row for each, and a functional counts with the last equation whose state it reads.

A cell owns its cell integrals, points and exterior facets. An interior facet's term goes, in a residual, to the cell
that the test function lives on, and in a functional half to each side.
"""

import numpy as np

from fdrom.assembly import assemble, hessians
from fdrom.assembly.patch import BoundKernel, Patch, Values
from fdrom.assembly.terms import Term
from fdrom.assembly.tuning import SWEEPS
from fdrom.base import Array


class _CellShares:
    """A row for each of the patch's cells, own ones first; and a last one for their neighbours, whose share is zero."""

    def __init__(self, patch: Patch, *shape: int) -> None:
        layout = patch.forms.cells
        self.layout = layout
        self.cells = np.arange(layout.size) if patch.weights is None else np.flatnonzero(patch.weights)
        self.rows = np.full(layout.size, len(self.cells))
        self.rows[self.cells] = np.arange(len(self.cells))
        self.shares = np.zeros((len(self.cells) + 1, *shape))

    def add(self, bound: BoundKernel, side: int, values: Array, chunk: slice = slice(None)) -> None:
        rows = self.rows[bound.entities.cells(self.layout)[chunk, side]]
        width = self.shares[0].size
        # np.add.at is fast only on one-dimensional arrays.
        np.add.at(self.shares.ravel(), (rows[:, None] * width + np.arange(width)).ravel(), values.ravel())

    def owned(self) -> Array:
        layout = self.layout
        own = int(np.searchsorted(self.cells, self.layout.owned))
        if layout.comm.size > 1:
            numbers = layout.numbers[self.cells[own:]]
            ghosts = self.shares[own:-1]
            owners = np.searchsorted(layout.starts, numbers, side="right") - 1
            parcels = [(numbers[owners == rank], ghosts[owners == rank]) for rank in range(layout.comm.size)]
            for cells, shares in layout.comm.alltoall(parcels):
                self.shares[self.rows[cells - layout.starts[layout.comm.rank]]] += shares
        return self.shares[:own]


def integrals(patch: Patch, values: Values) -> Array:
    return _of_terms(patch, values, patch.forms.functionals, patch.integral_count)


def volumes(patch: Patch, values: Values) -> Array:
    """A column for each equation."""
    return _of_terms(patch, values, patch.forms.volume, len(patch.states))


def _of_terms(patch: Patch, values: Values, terms: list[Term], count: int) -> Array:
    cells = _CellShares(patch, count)
    for term in terms:
        for kernel in patch.forms.kernels(term):
            for side in range(term.entities.sides):
                bound = patch.bind(term, kernel, side)
                cells.add(bound, side, np.outer(bound.evaluate(values), np.eye(count)[term.index]))
    return cells.owned()


def residual(patch: Patch, values: Values, tests: Array) -> Array:
    """Shares of the residual tested with each column of `tests`."""
    cells = _CellShares(patch, tests.shape[1])
    own_tests = list(patch.by_state(tests).values())
    for term in patch.forms.residual:
        onto = own_tests[term.entities.owner]
        for kernel in patch.forms.kernels(term):
            for side in range(term.entities.sides):
                _project(cells, patch.bind(term, kernel, side), side, values, onto, patch.rows(term), 1.0)
    return cells.owned()


def gradients(patch: Patch, values: Values, factors: Array, directions: Values) -> Array:
    """Shares of `assemble.gradients` along each of the directions."""
    cells = _CellShares(patch, next(iter(directions.values())).shape[1])
    pieces = assemble.lagrangian_kernels(patch.forms, values, factors, list(directions))
    for term, variable, kernel, factor in pieces:
        table = patch.axis(term, variable, kernel.fields[0])
        for side in range(term.entities.sides):
            _project(cells, patch.bind(term, kernel, side), side, values, directions[variable], table, factor)
    return cells.owned()


def residual_derivative(patch: Patch, values: Values, directions: Values, tests: Array) -> Array:
    """Shares of the tested residual's derivative, as (cell, test, direction)."""
    cells = _CellShares(patch, tests.shape[1], next(iter(directions.values())).shape[1])
    own_tests = list(patch.by_state(tests).values())
    for side in (0, 1):
        for term, bound, chunk, products in assemble.residual_products(patch, values, directions, side):
            local = own_tests[term.entities.owner][patch.rows(term)[chunk]]
            cells.add(bound, side, local.transpose(0, 2, 1) @ products, chunk)
    return cells.owned()


def curvature(
    patch: Patch, values: Values, directions: Values, factors: Array, step: float, pairs: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Shares of the Lagrangian's Hessian between `pairs` of directions; and this rank's `hessians.curvature`."""
    width = next(iter(directions.values())).shape[1]
    summed = np.zeros((2, width, width))
    cells = _CellShares(patch, len(pairs[0]))
    for side in (0, 1):
        products = hessians.local_products(patch, values, directions, factors, step, side)
        for term, bound, chunk, along, changes in products:
            hessians.add_curvature(summed, term, along, changes)
            cells.add(bound, side, _symmetric_entries(along.swapaxes(1, 2), changes.swapaxes(1, 2), *pairs), chunk)
    return cells.owned(), summed


def _symmetric_entries(along: Array, changes: Array, first: Array, second: Array) -> Array:
    if SWEEPS.dense_gain * len(first) > along.shape[1] ** 2:
        local = along @ changes.transpose(0, 2, 1)
        return (local[:, first, second] + local[:, second, first]) / 2
    return (along[:, first] * changes[:, second] + along[:, second] * changes[:, first]).sum(axis=2) / 2


def _project(
    cells: _CellShares, bound: BoundKernel, side: int, values: Values, onto: Array, table: Array, factor: float
) -> None:
    feeds = bound.feeds(values)
    for chunk in bound.chunks(onto.shape[1]):
        cells.add(bound, side, factor * (bound.run(feeds, chunk)[:, None] @ onto[table[chunk]]), chunk)
