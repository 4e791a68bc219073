"""Derivatives of the sums as sparse matrices, between ghosted entries. Each rank has its own cells' share.

A product with one costs far less than a sweep over the cells, which pays when there are hundreds.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fdrom.assembly.assemble import lagrangian_kernels
from fdrom.assembly.kernels import Feed
from fdrom.assembly.patch import BoundKernel, Patch, Values
from fdrom.base import Array
from fdrom.statement.spaces import Terminal


def gradient_by(
    patch: Patch, values: Values, factors: Array, first: Terminal, second: Terminal, step: float
) -> sparse.csr_array:
    """A block of the Hessian of `sums.gradients`' function, from central differences of `second` within each entity.

    A difference that leaves a form's domain counts as zero.
    """
    matrix = sparse.csr_array((len(values[first]), len(values[second])))
    for term, _, kernel, factor in lagrangian_kernels(patch.forms, values, factors, [first]):
        bound, rows = patch.bind(term, kernel), patch.axis(term, first, kernel.fields[0])
        for slot in (slot for slot, terminal in bound.slots if terminal is second and len(rows)):
            changes, columns = zip(*_differences(bound, bound.feeds(values), slot, step), strict=True)
            tensors = np.nan_to_num(np.stack(changes, axis=-1), posinf=0.0, neginf=0.0)
            matrix += _summed(factor * tensors, rows, np.column_stack(columns), matrix.shape)
    return matrix


def _differences(bound: BoundKernel, feeds: list[Feed], slot: int, step: float) -> Iterator[tuple[Array, Array]]:
    """For each local entry of one input: the tensors' derivative by it, and its place for each entity."""
    values, table = feeds[slot].values, feeds[slot].table
    if table is None:  # a constant, which all entities share
        local, own_table, table = values[None], None, np.tile(np.arange(len(values)), (len(bound.entities), 1))
    else:
        local, own_table = values[table], np.arange(table.size, dtype=table.dtype).reshape(table.shape)

    def moved(shift: Array) -> Array:
        return bound.run([*feeds[:slot], Feed((local + shift).ravel(), own_table), *feeds[slot + 1 :]])

    for shift, places in zip(step * np.eye(table.shape[1]), table.T, strict=True):
        yield (moved(shift) - moved(-shift)) / (2 * step), places


def _summed(tensors: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    places = np.repeat(rows, columns.shape[1], axis=1).ravel(), np.tile(columns, rows.shape[1]).ravel()
    return sparse.csr_array((tensors.ravel(), places), shape)
