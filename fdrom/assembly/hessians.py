"""The Lagrangian's Hessian from those of the elements: between directions, times directions, or as a sparse matrix.

The Lagrangian is the function of `assemble.gradients`. All is this rank's share, between ghosted entries.
"""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

import numpy as np
from scipy import sparse

from fdrom.assembly.assemble import add_up, lagrangian_kernels
from fdrom.assembly.element_hessian import Directions, ElementHessian, separate
from fdrom.assembly.patch import BoundKernel, Patch, Values
from fdrom.assembly.terms import Term
from fdrom.base import Array
from fdrom.statement.spaces import Terminal


def curvature(patch: Patch, values: Values, directions: Values, factors: Array, step: float) -> Array:
    """The Hessian between the directions, stacked: of the whole Lagrangian, then of its functionals alone.

    With a first axis for time steps in the values, the directions and the factors, it is the sum over those.
    """
    width = next(iter(directions.values())).shape[-1]
    sums = np.zeros((2, width, width))
    for term, _, _, along, changes in local_products(patch, values, directions, factors, step):
        add_curvature(sums, term, along, changes)
    return sums


def add_curvature(sums: Array, term: Term, along: Array, changes: Array) -> None:
    width = along.shape[-1]
    local = along.reshape(-1, width).T @ changes.reshape(-1, width)
    sums[: 1 if term.is_residual else 2] += (local + local.T) / 2


def local_products(
    patch: Patch, values: Values, columns: Values, factors: Array, step: float, side: int | None = None
) -> Iterator[tuple[Term, BoundKernel, slice, Array, Array]]:
    """Chunks of local directions, and of a local matrix times them, both as (entity, entry, direction).

    The matrix's symmetric part is the Hessian. So a pair of variables is taken once, and counts twice.
    """
    directions = Directions(values, {variable: np.ascontiguousarray(own) for variable, own in columns.items()}, step)
    counted = np.abs(factors).sum(axis=0) if directions.has_steps else factors
    for term, pieces in groupby(lagrangian_kernels(patch.forms, values, counted, list(columns)), itemgetter(0)):
        if (side or 0) >= term.entities.sides:
            continue
        factor = -1.0 if term.is_residual else factors.T[term.index]
        gradients = [(variable, patch.bind(term, kernel, side)) for _, variable, kernel, _ in pieces]
        places = _places(gradients)
        for variable, bound in gradients:
            later = {v: 1 if v is variable else 2 for v in bound.reads if places.get(v, -1) >= places[variable]}
            table = patch.axis(term, variable, bound.kernel.fields[0])
            for chunk, changes in directions.changes(bound, later, factor) if later else ():
                yield term, bound, chunk, directions.local(variable, table, chunk), changes


def _places(gradients: list[tuple[Terminal, BoundKernel]]) -> dict[Terminal, int]:
    """An order of the variables that leaves few entries to move: the longest first, but the jointly linear ones last.

    The gradients by those read none of them, and need no difference at all.
    """
    by_length = [variable for variable, _ in sorted(gradients, key=lambda pair: -pair[1].kernel.shape[0])]
    linear: set[Terminal] = set()
    for variable in by_length:
        more = linear | {variable}
        if not any(bound.reads & more for by, bound in gradients if by in more):
            linear = more
    return {variable: place for place, variable in enumerate(sorted(dict.fromkeys(by_length), key=linear.__contains__))}


def products(patch: Patch, values: Values, directions: Values, factors: Array, step: float) -> Values:
    """The change in `gradients` along each column of the directions. A term that is linear in them costs nothing."""
    sums = {variable: np.zeros(columns.shape, order="F") for variable, columns in directions.items()}
    along = Directions(values, directions, step)
    for term, variable, kernel, factor in lagrangian_kernels(patch.forms, values, factors, list(directions)):
        bound = patch.bind(term, kernel)
        if read := bound.reads & directions.keys():
            table = patch.axis(term, variable, kernel.fields[0])
            hessian = ElementHessian(bound, bound.feeds(values))
            for j, moved in enumerate(along.moved_feeds(bound, hessian.feeds, dict.fromkeys(read, 1))):
                add_up(sums[variable][:, j], table, hessian.change(moved), factor / step)
    return sums


def sparse_block(
    patch: Patch, values: Values, factors: Array, first: Terminal, second: Terminal, step: float
) -> sparse.csr_array:
    """The derivative by `second` of the gradient by `first`. A difference that leaves a form's domain counts as zero.

    A product with it costs far less than a sweep over the cells, which pays when there are hundreds.
    """
    matrix = sparse.csr_array((len(values[first]), len(values[second])))
    for term, _, kernel, factor in lagrangian_kernels(patch.forms, values, factors, [first]):
        bound = patch.bind(term, kernel)
        rows = patch.axis(term, first, kernel.fields[0])
        slots = [slot for slot, terminal in bound.slots if terminal is second]
        if not (slots and len(rows)):
            continue
        hessian = ElementHessian(bound, separate(bound.feeds(values), slots))
        for slot in slots:
            tensors = np.nan_to_num(hessian.matrix(slot, step), posinf=0.0, neginf=0.0)
            columns = bound.template[slot].table
            if columns is None:  # a constant, which all entities share
                columns = patch.axis(term, second, 0)
            places = np.repeat(rows, columns.shape[1], axis=1).ravel(), np.tile(columns, rows.shape[1]).ravel()
            matrix += sparse.csr_array((factor * tensors.ravel(), places), matrix.shape)
    return matrix
