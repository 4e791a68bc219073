"""Matrices that are long both ways, such as the gradients of a constraint at every step by a signal at every step.

Their rows are kept in blocks, within a `Store`'s budget or in its files. Rows of zeros take no room.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fdrom.arrays import Array
from fdrom.base.trajectory_store import Store, Track

NO_SLOT = -1


@dataclass(frozen=True)
class Blocking:
    least_height: int = 32  # rows in a block, enough to hide Python's cost in the sweep that computes them
    entries: int = 2**18  # in a block of short rows, enough to hide Python's cost in a product
    narrow: int = 256  # with no more columns, a row takes less room than a time step's states and adjoints


BLOCKING = Blocking()


def block_height(columns: int) -> int:
    """It does not depend on the budget, and so neither does any result."""
    return max(BLOCKING.least_height, BLOCKING.entries // max(columns, 1))


def matrix_of(shape: tuple[int, int], rows: Iterable[tuple[int, Array]], store: Store) -> Array:
    """From numbered rows, in any order; the others are zero. It is a plain array if it is short either way."""
    if shape[0] <= block_height(shape[1]) or shape[1] <= BLOCKING.narrow:
        matrix = np.zeros(shape)
        for number, row in rows:
            matrix[number] = row
        return matrix
    height = block_height(shape[1])
    track = Track(store)
    slots = np.full(shape[0], NO_SLOT)
    nonzero = ((number, row) for number, row in rows if row.any())
    count = 0
    while batch := list(itertools.islice(nonzero, height)):
        numbers, block = zip(*batch, strict=True)
        track[count] = np.array(block)
        slots[list(numbers)] = count * height + np.arange(len(batch))
        count += 1
    return cast(Array, StoredMatrix(store, track, slots, np.ones(shape[0]), np.ones(shape[1])))


def row_blocks(matrix: Array) -> Iterator[tuple[Array, Array]]:
    """The numbers of some rows, and those rows as a plain array. Rows of zeros may be left out."""
    if isinstance(matrix, StoredMatrix):
        for numbers, places, block in matrix.blocks():
            yield numbers, matrix.row_factors[numbers, None] * block[places] * matrix.column_factors
    else:
        yield np.arange(len(matrix)), matrix


@dataclass(frozen=True, eq=False)
class StoredMatrix(NDArrayOperatorsMixin):
    """Stands in for an array that is only read. `slots` says where each row is among the blocks in the `track`.

    Products, differences, absolute values, choices of rows, and factors on rows or columns hold one block at a time.
    NumPy's other functions get the whole array; use `row_blocks` instead.
    """

    store: Store
    track: Track
    slots: Array
    row_factors: Array
    column_factors: Array
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.slots), len(self.column_factors)

    @property
    def T(self) -> "Transposed":
        return Transposed(self)

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, int | np.integer):
            return np.asarray(self[[rows]])[0]
        if isinstance(rows, tuple):
            return np.asarray(self[rows[0]])[..., rows[1]]
        return replace(self, slots=self.slots[rows], row_factors=self.row_factors[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        whole = np.zeros(self.shape, dtype)
        for numbers, block in row_blocks(cast(Array, self)):
            whole[numbers] = block
        return whole

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        first = inputs[0]
        last = inputs[-1]
        if method == "__call__" and not options:
            if ufunc is np.matmul:
                return self._times(last) if first is self else self._weighted_sum(np.asarray(first))
            if ufunc is np.multiply and self._is_factor(other := last if first is self else first):
                return self._scaled(np.asarray(other))
            if ufunc is np.divide and self._is_factor(last):
                return self._scaled(1 / np.asarray(last))
            if ufunc in (np.subtract, np.absolute) and all(np.shape(own) == self.shape for own in inputs):
                return matrix_of(self.shape, self._row_by_row(ufunc, inputs), self.store)
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def blocks(self) -> Iterator[tuple[Array, Array, Array]]:
        """Each block in use, without the factors; before it, the numbers of its rows, and their places in it."""
        stored = np.flatnonzero(self.slots != NO_SLOT)
        keys, places = np.divmod(self.slots[stored], block_height(self.shape[1]))
        for key in np.unique(keys):
            yield stored[keys == key], places[keys == key], self.track[int(key)]

    def _times(self, right: Any) -> Array:
        if isinstance(right, Transposed):
            products = np.zeros((len(self), len(right.matrix)))
            for numbers, block in row_blocks(cast(Array, right.matrix)):
                products[:, numbers] = self._times(block.T)
            return products
        scaled = (np.asarray(right).T * self.column_factors).T
        products = np.zeros((len(self), *scaled.shape[1:]))
        for numbers, places, block in self.blocks():
            products[numbers] = (block @ scaled)[places]
        return (products.T * self.row_factors).T

    def _weighted_sum(self, weights: Array) -> Array:
        is_used = np.atleast_2d(weights).any(axis=0)
        scaled = (weights * self.row_factors)[..., is_used]
        total = np.zeros((*weights.shape[:-1], self.shape[1]))
        for numbers, places, block in self[is_used].blocks():
            own = np.zeros((len(block), *weights.shape[:-1]))
            np.add.at(own, places, scaled[..., numbers].T)
            total += own.T @ block
        return total * self.column_factors

    def _is_factor(self, other: Any) -> bool:
        rows, columns = self.shape
        return not isinstance(other, StoredMatrix) and np.shape(other) in ((), (columns,), (rows, 1))

    def _scaled(self, factors: Array) -> "StoredMatrix":
        if factors.ndim == 2:
            return replace(self, row_factors=self.row_factors * factors[:, 0])
        return replace(self, column_factors=self.column_factors * factors)

    def _row_by_row(self, ufunc: np.ufunc, inputs: tuple[Any, ...]) -> Iterator[tuple[int, Array]]:
        height = block_height(self.shape[1])
        for first in range(0, len(self), height):
            yield from enumerate(ufunc(*(np.asarray(own[first : first + height]) for own in inputs)), start=first)


@dataclass(frozen=True)
class Transposed:
    """A stored matrix's transpose, as one side of a product."""

    matrix: StoredMatrix

    def __matmul__(self, right: Array) -> Array:
        return (np.asarray(right).T @ self.matrix).T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.matrix, dtype).T
