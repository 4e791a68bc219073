"""A basis in which each equation has its own vectors: the blocks of a block diagonal matrix."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from petsc4py import PETSc

from fdrom.base import Array, split, stacked
from fdrom.reduction.gram_schmidt import gram_schmidt

# Takes columns for the block with this number, and gives the blocks of their product with a matrix.
Operator = Callable[[int, Array], Mapping[int, Array]]


def _lengths(masses: list[PETSc.Mat]) -> list[int]:
    return [mass.getLocalSize()[0] for mass in masses]


@dataclass(frozen=True, eq=False)
class Basis:
    """`places` has the reduced coordinates of each block's vectors. New vectors get the next ones."""

    blocks: list[Array]
    places: list[Array]

    __array_ufunc__ = None  # so that an array times a basis comes here

    @classmethod
    def empty(cls, masses: list[PETSc.Mat]) -> Self:
        return cls([np.zeros((length, 0)) for length in _lengths(masses)], [np.zeros(0, int) for _ in masses])

    @classmethod
    def of(cls, blocks: list[Array]) -> Self:
        sizes = [block.shape[1] for block in blocks]
        return cls(blocks, split(np.arange(sum(sizes)), sizes))

    @property
    def size(self) -> int:
        return sum(map(len, self.places))

    def extended(self, masses: list[PETSc.Mat], columns: Array) -> tuple["Basis", Array]:
        """Each block gains its rows of the columns. Returns the basis, and the columns' coordinates in it."""
        parts = zip(masses, split(columns, _lengths(masses)), self.blocks, strict=True)
        blocks, own = zip(*(gram_schmidt(*part) for part in parts), strict=True)
        gains = [block.shape[1] - len(place) for block, place in zip(blocks, self.places, strict=True)]
        new = split(self.size + np.arange(sum(gains)), gains)
        places = [np.r_[old, added] for old, added in zip(self.places, new, strict=True)]
        return Basis(list(blocks), places), np.vstack(own)[np.argsort(np.concatenate(places))]

    def between(self, start: int, stop: int) -> "Basis":
        """The vectors with these coordinates."""
        ranges = [slice(*np.searchsorted(place, [start, stop])) for place in self.places]
        blocks = [block[:, at] for block, at in zip(self.blocks, ranges, strict=True)]
        return Basis(blocks, [place[at] - start for place, at in zip(self.places, ranges, strict=True)])

    def selected(self, is_chosen: Array) -> "Basis":
        """The vectors whose coordinates are marked, numbered anew."""
        return Basis.of([block[:, is_chosen[place]] for block, place in zip(self.blocks, self.places, strict=True)])

    def with_rows(self, rows: Callable[[int, Array], Array]) -> "Basis":
        """`rows` makes a new block from each one's number and vectors."""
        return Basis([rows(number, block) for number, block in enumerate(self.blocks)], self.places)

    def parts(self, coordinates: Array) -> list[Array]:
        """The product with coordinates, or with columns of them, block by block."""
        return [block @ coordinates[place] for block, place in zip(self.blocks, self.places, strict=True)]

    def __matmul__(self, coordinates: Array) -> Array:
        return stacked(self.parts(coordinates))

    def combined(self, rows: Array) -> Array:
        """A row for each row of coordinates."""
        return np.hstack([rows[:, place] @ block.T for block, place in zip(self.blocks, self.places, strict=True)])

    def __rmatmul__(self, rows: Array) -> Array:
        parts = split(rows.T, [len(block) for block in self.blocks])
        return self.tested(dict(enumerate(parts)), rows.shape[:-1]).T

    def tested(self, parts: Mapping[int, Array], shape: tuple[int, ...]) -> Array:
        """The transpose times an array that is given by its nonzero blocks. `shape` is that of the array's rows."""
        products = np.zeros((self.size, *shape))
        for number, part in parts.items():
            products[self.places[number]] = self.blocks[number].T @ part
        return products

    def projected(self, operator: Operator, trials: "Basis") -> Array:
        """This rank's share of the transpose times a matrix times `trials`."""
        matrix = np.zeros((self.size, trials.size))
        for number, (block, place) in enumerate(zip(trials.blocks, trials.places, strict=True)):
            if len(place):
                matrix[:, place] = self.tested(operator(number, block), place.shape)
        return matrix

    def diagonal_blocks(self, matrix: Array) -> list[tuple[Array, Array]]:
        """Of a reduced matrix, each with its coordinates. Unlike the whole, each is in one equation's units."""
        return [(matrix[np.ix_(place, place)], place) for place in self.places if len(place)]
