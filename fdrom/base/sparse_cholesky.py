"""Cholesky factors of a sparse matrix, by nested dissection, with the diagonal of the inverse (Takahashi's equations).

Neither SciPy nor petsc4py gives that diagonal, or a solve with one factor alone. Each rank holds all of it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fdrom.arrays import Array
from fdrom.base.rounding import EPSILON


@dataclass(frozen=True)
class Dissecting:
    leaf: int = 128  # unknowns in a dense block; smaller blocks leave the time to Python, and larger ones to zeros


DISSECTING = Dissecting()


class Front(NamedTuple):
    """The unknowns `at` are eliminated together. They are the first `rows`, and the rest are those that they reach."""

    at: slice
    rows: Array
    children: list[int]

    @property
    def size(self) -> int:
        return self.at.stop - self.at.start

    @property
    def border(self) -> Array:
        return self.rows[self.size :]


class Dissection:
    """The `order` in which a matrix's unknowns are eliminated. It follows from their `places` and their neighbours,
    and not from their numbers. The first three columns of a place are its coordinates."""

    def __init__(self, pattern: sparse.csr_array, places: Array) -> None:
        self._pattern = abs(pattern)
        self._places = places
        self._parts: list[tuple[Array, list[int]]] = []
        self._divide(np.lexsort(places.T))
        self.order = np.concatenate([unknowns for unknowns, _ in self._parts])
        ordered = self.ordered(pattern)
        self.fronts: list[Front] = []
        start = 0
        for unknowns, children in self._parts:
            stop = start + len(unknowns)
            reached = [ordered.indices[ordered.indptr[start] : ordered.indptr[stop]]]
            reached += [self.fronts[child].border for child in children]
            rows = np.union1d(np.arange(start, stop), np.concatenate(reached))
            self.fronts.append(Front(slice(start, stop), rows[rows >= start], children))
            start = stop

    def _divide(self, unknowns: Array) -> int:
        """Returns the number of their last part, which separates the others."""
        children = []
        if len(unknowns) > DISSECTING.leaf:
            points = self._places[unknowns, :3]
            along = points[:, np.ptp(points, axis=0).argmax()]
            low, high = np.array_split(unknowns[np.argsort(along, kind="stable")], 2)
            touches = np.diff(self._pattern[low][:, high].indptr) > 0
            children = [self._divide(low[~touches]), self._divide(high)]
            unknowns = low[touches]
        self._parts.append((unknowns, children))
        return len(self._parts) - 1

    def ordered(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return matrix[self.order][:, self.order]

    @property
    def entries(self) -> int:
        """Those of the factors."""
        return sum(front.size * len(front.rows) for front in self.fronts)


class Cholesky:
    """The inverse of a matrix as R Rᵀ. The columns of the `root` R are in the dissection's order.

    Raises `LinAlgError` unless the matrix is positive definite beyond round-off.
    """

    def __init__(self, matrix: sparse.csr_array, dissection: Dissection) -> None:
        self.order = dissection.order
        self._fronts = dissection.fronts
        self._blocks: list[Array] = []
        ordered = dissection.ordered(matrix)
        least_pivots = len(self.order) * EPSILON * ordered.diagonal()
        updates: dict[int, Array] = {}
        for number, front in enumerate(self._fronts):
            size = front.size
            dense = np.zeros((len(front.rows),) * 2)
            dense[:size] = ordered[front.at][:, front.rows].toarray()
            for child in front.children:
                at = np.searchsorted(front.rows, self._fronts[child].border)
                dense[np.ix_(at, at)] += updates.pop(child)
            lower = np.linalg.cholesky(dense[:size, :size])
            if not (np.diag(lower) ** 2 > least_pivots[front.at]).all():
                raise np.linalg.LinAlgError("the matrix is singular")
            inverse = linalg.solve_triangular(lower, np.eye(size), lower=True)
            beside = inverse @ dense[:size, size:]
            updates[number] = dense[size:, size:] - beside.T @ beside
            self._blocks.append(np.vstack([inverse, -beside.T @ inverse]))

    def root_transposed(self, columns: Array) -> Array:
        solved = np.ascontiguousarray(columns[self.order])
        for front, block in zip(self._fronts, self._blocks, strict=True):
            product = block @ solved[front.at]
            solved[front.at] = 0.0
            solved[front.rows] += product
        return solved

    def root(self, columns: Array) -> Array:
        solved = np.array(columns, dtype=float, order="C")
        for front, block in zip(self._fronts[::-1], self._blocks[::-1], strict=True):
            solved[front.at] = block.T @ solved[front.rows]
        unordered = np.empty_like(solved)
        unordered[self.order] = solved
        return unordered

    def inverse_diagonal(self) -> Array:
        """The inverse between a front's rows follows from that between its border's, which its parent has."""
        diagonal = np.empty(len(self.order))
        borders = {len(self._fronts) - 1: np.zeros((0, 0))}
        for number in reversed(range(len(self._fronts))):
            front = self._fronts[number]
            inverse, below = np.split(self._blocks[number], [front.size])
            outer = borders.pop(number)
            mixed = outer @ below
            inner = inverse.T @ inverse + below.T @ mixed
            diagonal[self.order[front.at]] = np.diag(inner)
            whole = np.block([[inner, mixed.T], [mixed, outer]])
            for child in front.children:
                at = np.searchsorted(front.rows, self._fronts[child].border)
                borders[child] = whole[np.ix_(at, at)]
        return diagonal
